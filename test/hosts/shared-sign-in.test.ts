import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { launchChromium, openContext } from '../support/chromium.js';
import { describeWith } from '../support/programs.js';
import { pickUser } from '../support/provider-pages.js';
import { HOSTS, startCompany } from './fixtures.js';

const [PORTAL, WIKI, GRAFANA] = HOSTS;
const company = await startCompany();
const { at, provider, upstream, gateway } = company;
afterEach(async () => {
  vi.useRealTimers();
  await gateway.endSessions({ sub: 'alice' });
  provider.calls.length = 0;
  upstream.reset();
});

const visit = async (browser, url, options?) => browser.answerProvider(await browser.navigate(url, options), options);
const isTicket = ({ searchParams }: URL) => searchParams.has('ticket');
const statusAt = async (browser, host, options?) => (await browser.call(at(host, '/api/x'), options)).status;

async function signedInAt(...hosts) {
  const browser = company.visitor();
  for (const host of hosts) await visit(browser, at(host, '/'));
  upstream.reset();
  return browser;
}

it('hands one session to each host, keeps the deep link, and refreshes once for all', async () => {
  const browser = company.visitor();
  for (const host of [GRAFANA, WIKI, 'red.teams.beta.test', PORTAL]) {
    const page = await visit(browser, at(host, '/deep/link?q=1'));
    expect([page.url, page.json().headers['x-forwarded-host']]).toEqual([
      at(host, '/deep/link?q=1'),
      `${host}:${company.port}`,
    ]);
  }
  expect(provider.callsTo('token').map(({ params }) => params.redirect_uri)).toEqual([at(PORTAL, '/signin-oidc')]);
  expect((await gateway.listSessions()).sessions).toHaveLength(1);
  const cookies = browser.transcript
    .filter(({ url }) => url.includes('.test'))
    .flatMap(({ headers }) => headers['set-cookie'] ?? []);
  expect(cookies.filter((line) => /domain=/i.test(line) || !/^(__Host-|XSRF-TOKEN)/.test(line))).toEqual([]);
  expect(provider.leaksIn(browser.seen(({ url }) => !url.includes('/signin-oidc') && url.includes('.test')))).toEqual(
    [],
  );

  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 301_000 });
  expect(await Promise.all(HOSTS.map((host) => statusAt(browser, host)))).toEqual([200, 200, 200]);
  expect(provider.refreshes()).toHaveLength(1);
});

it("makes one host's cookie of no use at another", async () => {
  const browser = await signedInAt(...HOSTS);
  for (const from of HOSTS) {
    for (const to of [...HOSTS, 'red.teams.beta.test', 'static.alpha.test'].filter((host) => host !== from)) {
      expect(
        await statusAt(browser, to, { headers: { cookie: browser.cookieHeader(at(from)) } }),
        `${from} at ${to}`,
      ).toBe(401);
    }
  }
  const [{ id }] = (await gateway.listSessions()).sessions;
  expect(await statusAt(browser, WIKI, { headers: { cookie: `__Host-coatcheck=${id}` } })).toBe(401);
  expect(upstream.requests).toEqual([]);
});

it('keeps the hosts apart for CSRF', async () => {
  const browser = await signedInAt(PORTAL, WIKI);
  for (const [from, to] of [
    [PORTAL, WIKI],
    [WIKI, PORTAL],
  ]) {
    expect(await statusAt(browser, to, { method: 'POST', from: at(from, '/') })).toBe(403);
    expect((await browser.navigate(at(to, '/form'), { from: at(from, '/'), form: { a: '1' } })).status).toBe(403);
  }
  expect(upstream.requests).toEqual([]);
  expect(await statusAt(browser, WIKI, { method: 'POST' })).toBe(200);
});

describe('a ticket', () => {
  async function ticketFor(host) {
    const browser = await signedInAt(PORTAL);
    const { next } = await browser.navigate(at(host, '/'), { stopAt: isTicket });
    return { browser, url: next, cookie: browser.cookieHeader(at(host)) };
  }
  async function expectNobody(browser, url, options?) {
    const { status, headers } = await browser.navigate(url, { follow: false, ...options });
    expect([status, /__Host-coatcheck=[^;]/.test(String(headers['set-cookie']))]).toEqual([400, false]);
  }

  it('works once', async () => {
    const { browser, url, cookie } = await ticketFor(GRAFANA);
    expect((await browser.navigate(url)).url).toBe(at(GRAFANA, '/'));
    await expectNobody(company.visitor(), url, { headers: { cookie } });
  });

  it('works in no other browser, not even one that has asked for a ticket too', async () => {
    const thief = company.visitor();
    const { next } = await thief.navigate(at(GRAFANA, '/bff/login'), { follow: false });
    const state = new URL(new URL(next).searchParams.get('returnUrl')).searchParams.get('state');
    await expectNobody(thief, (await ticketFor(GRAFANA)).url);
    await expectNobody(thief, (await ticketFor(GRAFANA)).url.replace(/state=[^&]+/, `state=${state}`));
  });

  it('works on no other host', async () => {
    const { url, cookie } = await ticketFor(GRAFANA);
    await expectNobody(company.visitor(), url.replace(GRAFANA, WIKI), { headers: { cookie } });
  });

  it('expires', async () => {
    const { browser, url } = await ticketFor(GRAFANA);
    vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 31_000 });
    await expectNobody(browser, url);
  });

  it('dies with its session', async () => {
    const { browser, url } = await ticketFor(GRAFANA);
    await gateway.endSessions({ sub: 'alice' });
    await expectNobody(browser, url);
  });

  it.each([
    'evil.test',
    'static.alpha.test',
    'a.b.teams.beta.test',
    '*.teams.beta.test',
    'evil.test/.teams.beta.test',
    `${WIKI}:1`,
    `${WIKI}@evil.test`,
    PORTAL,
  ])('is not issued for %s', async (host) => {
    const query = new URLSearchParams({ host, state: 'a'.repeat(43) });
    const reply = await (await signedInAt(PORTAL)).navigate(at(PORTAL, `/bff/handover?${query}`), { follow: false });
    expect([reply.status, reply.headers.location]).toEqual([400, undefined]);
  });
});

it('steps up from a further host, and the others follow without the provider', async () => {
  const browser = await signedInAt(WIKI, GRAFANA);
  expect(await visit(browser, at(GRAFANA, '/strong'))).toMatchObject({ status: 200, url: at(GRAFANA, '/strong') });
  provider.calls.length = 0;
  expect([(await browser.navigate(at(WIKI, '/'))).status, provider.calls]).toEqual([200, []]);
});

it('answers a silent sign-in on a further host with "no" and no error', async () => {
  const page = await company.visitor().navigate(at(GRAFANA, '/bff/login?prompt=none&returnUrl=/bff/healthz'));
  expect([page.status, page.url]).toEqual([200, at(GRAFANA, '/bff/healthz')]);
});

it.each(HOSTS)("ends every host's calls and streams at a logout on %s, and comes back there", async (host) => {
  const browser = await signedInAt(...HOSTS);
  const streams = await Promise.all(HOSTS.map((one) => browser.stream(at(one, '/api/events'))));
  const cuts = streams.map(({ body }) => body.text().catch(() => {}));
  const { next } = await browser.navigate(at(host, '/bff/logout'), { from: at(host, '/'), follow: false });
  expect(await Promise.all(HOSTS.map((one) => statusAt(browser, one)))).toEqual([401, 401, 401]);
  await Promise.all(cuts);
  const { post_logout_redirect_uri: back, state } = Object.fromEntries(new URL(next).searchParams);
  expect(back).toBe(at(PORTAL, '/signout-callback-oidc'));
  expect((await browser.navigate(`${back}?state=${state}`, { follow: false })).next).toBe(at(host, '/'));
});

describeWith('chromium', 'in Chromium', () => {
  let chromium: Awaited<ReturnType<typeof launchChromium>>;
  beforeAll(async () => {
    chromium = await launchChromium(['--host-resolver-rules=MAP *.test 127.0.0.1']);
  });
  afterAll(() => chromium.close());
  const open = () => openContext(chromium, { ignoreHTTPSErrors: true });
  const userAt = async (page, host) => (await page.goto(at(host, '/bff/user'))).status();

  it('three hosts under two parent domains need one visit to the provider, and a ticket helps nobody else', async () => {
    const { page, context } = await open();
    const tickets = [];
    page.on('request', (request) => request.url().includes('ticket=') && tickets.push(request.url()));
    await page.goto(at(GRAFANA, '/d/1?range=7d'));
    await pickUser(page, 'alice');
    await page.waitForURL(at(GRAFANA, '/d/1?range=7d'));
    for (const host of [WIKI, PORTAL, 'red.teams.beta.test']) {
      // By a link from another site, which holds Strict cookies back.
      await page.evaluate((url) => location.assign(url), at(host, '/page'));
      await page.locator(`text=${host}:${company.port}`).waitFor();
      expect(page.url()).toBe(at(host, '/page'));
    }
    expect([provider.callsTo('token').length, provider.callsTo('authorization').length]).toEqual([1, 1]);

    await context.clearCookies({ domain: GRAFANA });
    expect([(await page.goto(tickets[0])).status(), await userAt(page, GRAFANA)]).toEqual([400, 401]);

    const owner = await signedInAt(PORTAL);
    const { next } = await owner.navigate(at(GRAFANA, '/'), { stopAt: isTicket });
    const other = await open();
    expect([(await other.page.goto(next)).status(), await userAt(other.page, GRAFANA)]).toEqual([400, 401]);
  });
});
