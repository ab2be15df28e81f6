import { beforeAll, describe, expect, test } from 'vitest';
import { startDev } from '../support/dev.js';
import { atEnd, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { sendRaw } from '../support/raw.js';
import { ADMIN_TOKEN, type Stack } from '../support/sessions.js';
import { Visitor } from '../support/visitor.js';

const FIXED = 'a-fixed-header-value';
const DATA = ['/console/traffic', '/console/overview', '/console/explain?path=/api', '/sessions'];

const bearer = (token) => ({ authorization: `Bearer ${token}` });
const ask = (port, path, headers = bearer(ADMIN_TOKEN)) => fetch(`http://127.0.0.1:${port}${path}`, { headers });
const read = async (port, path) => (await ask(port, path)).json();
const wayOf = ({ way }) => way.map(({ label, text, tone }) => `${tone} ${label}: ${text}`);

describe('the console', () => {
  let stack: Stack;
  let alice: Visitor;
  let bob: Visitor;
  let gone: string;
  beforeAll(async () => {
    gone = `http://127.0.0.1:${await freePort()}`;
    stack = await startStack({
      config: async ({ upstream }) => ({
        admin: { listen: await freePort(), token: ADMIN_TOKEN },
        routes: [
          { path: '/api', api: upstream.url, requestHeaders: { 'X-Key': FIXED } },
          { path: '/staff', api: upstream.url, require: { roles: 'admin', scopes: 'openid', claims: { team: 'red' } } },
          { path: '/machines', api: upstream.url, auth: 'bearer', bearer: { audience: 'api' } },
          { path: '/gone', api: gone },
        ],
      }),
    });
    [alice, bob] = await Promise.all([stack.signIn(), stack.signIn({ user: 'bob' })]);
  });

  const entries = async (query = '') => (await read(stack.adminPort, `/console/traffic?${query}`)).entries;
  async function entryFor(reply) {
    const query = `find=${reply.headers['x-request-id']}`;
    await expect.poll(() => entries(query)).toHaveLength(1);
    return (await entries(query))[0];
  }

  test('tells the way of a call that passed', async () => {
    const entry = await entryFor(await alice.call(`${stack.url}/api/orders`));
    expect(entry).toMatchObject({ method: 'GET', path: '/api/orders', status: 200, user: 'alice' });
    expect(wayOf(entry)).toEqual([
      `good Host: localhost:${stack.port}, from 127.0.0.1`,
      'good Route: /api (needs a session)',
      'good Caller: alice, by session (provider main)',
      expect.stringMatching(/^good CSRF proof: ./),
      "good Token: the caller's access token",
      expect.stringContaining(`good Upstream: ${stack.upstream.url}`),
    ]);
  });

  test('judges each rule of a refused call, and gives cause and cure', async () => {
    const entry = await entryFor(await bob.call(`${stack.url}/staff`));
    expect(wayOf(entry).slice(4)).toEqual([
      'bad Rule: roles: admin (not met)',
      'good Rule: scopes: openid',
      'bad Rule: claim team: red (not met)',
    ]);
    expect(entry.diagnosis).toMatchObject({
      cure: expect.stringContaining('roleClaims'),
      help: 'docs/troubleshooting.md#forbidden',
    });
    expect(await entries('status=refused&find=BOB+/staff')).toEqual([entry]);
    expect(await entries('status=2&find=/staff')).toEqual([]);
  });

  test('tells a missing cookie from a session that has ended', async () => {
    const carol = await stack.signIn({ user: 'carol' });
    await stack.gateway.endSessions({ sub: 'carol' });
    const reasons = [stack.visitor(), carol].map(
      async (one) => (await entryFor(await one.call(`${stack.url}/api`))).diagnosis.reason,
    );
    expect(await Promise.all(reasons)).toEqual([
      'no session cookie came with the request',
      'the cookie fits no session',
    ]);
  });

  test('names the part that is failing', async () => {
    const { health } = await read(stack.adminPort, '/console/overview');
    expect(health.map(({ label, tone }) => `${tone} ${label}`)).toEqual([
      'good Store',
      'good Provider',
      'good Upstream',
      'bad Upstream',
    ]);
    expect(health[3].text).toMatch(new RegExp(`^${gone}.*ECONNREFUSED`));
  });

  test('shows no token, cookie, secret, fixed header or query', async () => {
    const { url, provider, adminPort } = stack;
    const headers = { referer: `${url}/page?hidden-in-referer`, origin: 'http://other.localhost/?hidden-in-origin' };
    await alice.call(`${url}/api?key=hidden-in-query`);
    await alice.call(`${url}/gone?key=hidden-in-query`);
    await alice.call(`${url}/api`, { method: 'POST', headers });
    await alice.call(`${url}/api/%2e%2e%2f?key=hidden-in-query`);
    await alice.call(`${url}/machines`, { headers: bearer('hidden-in-authorization') });
    const late = stack.visitor();
    const callback = new URL((await late.signInUntilCallback(url)).next);
    const refused = await late.navigate(`${callback}&error=access_denied&error_description=hidden-in-description`);
    expect(refused.text).toContain('hidden-in-description');
    expect((await entryFor(refused)).diagnosis.message).toContain('access_denied');

    const shown = (await Promise.all(DATA.map(async (path) => (await ask(adminPort, path)).text()))).join('\n');
    expect(shown).toContain('Origin: http://other.localhost;');
    expect(provider.leaksIn(shown)).toEqual([]);
    const cookies = alice.cookieHeader(url).match(/[\w-]{43}/g);
    for (const secret of ['hidden-in', FIXED, ADMIN_TOKEN, callback.searchParams.get('state'), ...cookies])
      expect(shown).not.toContain(secret);
  });

  test('gives its data only for the token in a header, and only on the admin listener', async () => {
    const { adminPort, port } = stack;
    for (const path of DATA) {
      for (const headers of [{}, bearer('wrong'), { cookie: `token=${ADMIN_TOKEN}; ${alice.cookieHeader(stack.url)}` }])
        expect((await ask(adminPort, path, headers)).status, path).toBe(401);
      expect((await ask(port, path)).status, path).toBe(404);
      const preflight = await fetch(`http://127.0.0.1:${adminPort}${path}`, {
        method: 'OPTIONS',
        headers: { origin: stack.url, 'access-control-request-method': 'GET' },
      });
      expect([preflight.status, preflight.headers.get('access-control-allow-origin')]).toEqual([401, null]);
    }
    const page = await ask(adminPort, '/console', {});
    expect(page.headers.get('content-security-policy')).toMatch(
      /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/,
    );
    expect(await page.text()).toContain('type="password"');
  });

  test('keeps refusals when successes push each other out, and leaves its own requests out', async () => {
    const refused = await entryFor(await bob.call(`${stack.url}/staff`));
    const passed = await entryFor(await bob.call(`${stack.url}/api`));
    for (let round = 0; round < 50; round++)
      await Promise.all(Array.from({ length: 10 }, async () => (await ask(stack.port, '/bff/jwks')).text()));
    expect(await entries(`find=${passed.id}`)).toEqual([]);
    expect(await entries(`find=${refused.id}`)).toEqual([refused]);
    expect(await entries()).toHaveLength(100);
    expect(await entries('status=2&find=console')).toEqual([]);
    expect(stack.logs.filter(({ route, status }) => route === 'admin /console/traffic' && status === 200)).toEqual([]);
  });

  test.each(['/bff/healthz', '/bff/readyz'])('lists a probe of %s only if it fails', async (path) => {
    expect((await bob.call(stack.url + path)).status).toBe(200);
    const failed = await entryFor(await bob.call(stack.url + path, { method: 'POST' }));
    expect(await entries(`find=${path}`)).toEqual([failed]);
  });

  test('is off without admin.token', async () => {
    stack.gateway.reload({ ...stack.settings, admin: { listen: stack.adminPort } });
    for (const path of DATA) expect((await ask(stack.adminPort, path)).status).toBe(403);
    const unseen = await alice.call(`${stack.url}/api`);
    await expect
      .poll(() => stack.logs.some(({ requestId }) => requestId === unseen.headers['x-request-id']))
      .toBe(true);
    stack.gateway.reload(stack.settings);
    expect(await entries(`find=${unseen.headers['x-request-id']}`)).toEqual([]);
  });
});

test('the console shows the requests of all workers', async () => {
  const admin = { listen: await freePort(), token: ADMIN_TOKEN };
  const { port, adminPort } = await startStack({ asProcess: true, config: { workers: 2, admin } });
  for (let count = 0; count < 8; count++) await sendRaw(port, 'GET /nothing HTTP/1.0\r\n\r\n');
  await expect.poll(async () => (await read(adminPort, '/console/traffic')).entries).toHaveLength(8);
  const { entries, plots, workers, silentWorkers } = await read(adminPort, '/console/traffic');
  expect(new Set(entries.map(({ key }) => key.split('-')[0])).size).toBe(2);
  expect([workers, silentWorkers, plots[1].summary]).toEqual([2, 0, '8 refused, 0 failed']);
});

test('coatcheck dev prints refusals without flooding, and a link to a console that only this link opens', async () => {
  const { process: child, url } = await startDev();
  const [, port, token] = /Console +http:\/\/127\.0\.0\.1:(\d+)\/console#token=(\S+)/.exec(child.stdout);
  const browser = new Visitor();
  atEnd(() => browser.close());
  for (const path of [
    '/bff/user',
    '/favicon.ico',
    '/api/a?key=hidden',
    '/api/b',
    '/api/admin',
    '/api/vault',
    '/local/hello',
    '/no.js',
    '/bff/refresh',
    '/bff/sessions',
  ])
    await browser.call(url + path);
  await child.waitForLine('More requests were refused');
  expect(child.stdout.match(/^\d{3} .*/gm)).toEqual([
    ...['/api/a', '/api/admin', '/api/vault', '/local/hello'].map((path) => `401 unauthenticated: GET ${path}`),
    '404 not_found: GET /no.js',
  ]);
  expect(child.stdout).toMatch(/Cause +The user has not signed in.*\n +Cure +Send the browser to \/bff\/login/);

  for (const path of DATA) {
    expect((await ask(port, path, {})).status).toBe(401);
    expect((await ask(port, path, bearer(token))).status).toBe(200);
  }
  const rebound = await sendRaw(Number(port), 'GET /console HTTP/1.0\r\nHost: rebound.example\r\n\r\n');
  expect(rebound.status).toBe(403);
});
