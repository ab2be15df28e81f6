import { afterEach, expect, test, vi } from 'vitest';
import { startStack } from '../support/gateway.js';

const LIMIT = 5;
const stack = await startStack({ config: { rateLimit: { perMinute: LIMIT }, trustedProxies: '127.0.0.1 10.0.0.0/8' } });
const { url, provider, gateway, settings } = stack;
const proxy = stack.visitor();

afterEach(() => {
  vi.restoreAllMocks();
  gateway.reload(settings);
});

/** The addresses are only text in a header. */
const loginFrom = (chain, path = '/bff/login') =>
  proxy.navigate(url + path, { follow: false, headers: { 'x-forwarded-for': chain, cookie: undefined } });

async function useUp(chainOf) {
  for (let count = 0; count < LIMIT; count++) expect((await loginFrom(chainOf(count))).status).toBe(302);
}

test('the request after the limit gets 429 with Retry-After and costs no call, until the minute is over', async () => {
  await useUp(() => '192.0.2.1');
  provider.calls.length = 0;
  const refused = await proxy.call(`${url}/bff/login`, { headers: { 'x-forwarded-for': '192.0.2.1' } });
  expect(refused.json()).toMatchObject({ status: 429, code: 'rate_limited' });
  expect(refused.headers['set-cookie']).toBeUndefined();
  for (const path of ['/bff/silent-login', '/signin-oidc?code=a&state=b', '/signin-idp', '/signout-oidc']) {
    expect((await loginFrom('192.0.2.1', path)).status).toBe(429);
  }
  expect(provider.calls.filter(({ endpoint }) => endpoint !== 'discovery')).toEqual([]);

  const wait = Number(refused.headers['retry-after']);
  expect(wait).toSatisfy((seconds) => Number.isInteger(seconds) && seconds > 0 && seconds <= 60);
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() + wait * 1000);
  expect((await loginFrom('192.0.2.1')).status).toBe(302);
});

test('each client behind trusted proxies has its own count, which no header of its own resets', async () => {
  await useUp((count) => `198.51.100.${count}, 192.0.2.1, 10.0.0.${count}`);
  expect((await loginFrom('198.51.100.99, 192.0.2.1')).status).toBe(429);
  expect((await loginFrom('::ffff:192.0.2.1')).status).toBe(429);
  expect((await loginFrom('::ffff:c000:201')).status).toBe(429);
  expect((await loginFrom('192.0.2.2, 10.0.0.1')).status).toBe(302);
});

test('without trustedProxies the header is not believed', async () => {
  gateway.reload({ ...settings, trustedProxies: [] });
  await useUp((count) => `192.0.2.${count}`);
  expect((await loginFrom('192.0.2.99')).status).toBe(429);
});

test('an IPv6 /64 counts as one client', async () => {
  await useUp((count) => `2001:db8:0:1::${count + 1}`);
  expect((await loginFrom('[2001:DB8:0:1:ffff::1]:443')).status).toBe(429);
  expect((await loginFrom('2001:db8:0:2::1')).status).toBe(302);
});

test('people who are signed in keep working from an address that is over the limit', async () => {
  const browser = await stack.signIn();
  await useUp(() => '192.0.2.1');
  for (const path of ['/api', '/bff/user', '/bff/healthz']) {
    expect((await browser.call(url + path, { headers: { 'x-forwarded-for': '192.0.2.1' } })).status).toBe(200);
  }
});

test('0 turns the limit off', async () => {
  gateway.reload({ ...settings, rateLimit: { perMinute: 0 } });
  await useUp(() => '192.0.2.1');
  await useUp(() => '192.0.2.1');
});

test('by default, 1,000 people at one address can start and finish a sign-in within a minute', async () => {
  gateway.reload({ ...settings, rateLimit: {}, providers: { main: { ...provider.config, par: false } } });
  // All in one window, however slow the machine is.
  const [now, start] = [performance.now.bind(performance), performance.now()];
  vi.spyOn(performance, 'now').mockImplementation(() => Math.min(now(), start + 59_000));
  const outcomes = [];
  async function arrive() {
    const login = await loginFrom('192.0.2.1', '/bff/login?prompt=none');
    // A saturated disk makes the store miss its deadline. Trying again only uses up more of the limit.
    if (login.status === 503) return arrive();
    expect(login.status).toBe(302);
    const state = new URL(login.next).searchParams.get('state');
    const cookie = [login.headers['set-cookie']]
      .flat()
      .map((line) => line.split(';')[0])
      .join('; ');
    // The provider's pages are left out: its answer is that nobody is signed in.
    const headers = { 'x-forwarded-for': '192.0.2.1', cookie };
    const callback = await proxy.call(`${url}/signin-oidc?error=login_required&state=${state}`, { headers });
    if (callback.status === 503) return arrive();
    outcomes.push(callback.status);
  }
  for (let wave = 0; wave < 20; wave++) await Promise.all(Array.from({ length: 50 }, arrive));
  expect(outcomes).toEqual(Array(1000).fill(200));
}, 120_000);
