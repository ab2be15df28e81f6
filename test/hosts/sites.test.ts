import { once } from 'node:events';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { createLocalJWKSet, decodeJwt, decodeProtectedHeader, jwtVerify } from 'jose';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { launchChromium, openContext } from '../support/chromium.js';
import { atEnd, SESSION_KEY } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { runCli } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { pickUser } from '../support/provider-pages.js';
import { ADMIN_TOKEN, askAdmin } from '../support/sessions.js';
import { tempFolder } from '../support/temp.js';
import { clientOf } from '../support/wire.js';
import { HOSTS, startCompany } from './fixtures.js';

const [MAIN, OTHER] = [HOSTS[0], 'other.beta.test'];
const NEW_KEY = 'a-newer-session-key-for-tests-0123456789';

// The hardest case: both sites have the same provider, under the same name, with the same client.
const company = await startCompany(async ({ provider, upstream, port, ca }) => {
  const { certFile, keyFile } = ca.issueServer([`DNS:${OTHER}`]);
  const publicUrl = `https://${OTHER}:${port}`;
  await provider.register(publicUrl);
  const assertion = { audience: 'wiki', claims: ['email', 'roles'] };
  return {
    admin: { listen: await freePort(), token: ADMIN_TOKEN },
    forwardAuth: { listen: await freePort() },
    session: { keys: [SESSION_KEY] },
    sites: {
      other: {
        publicUrl,
        dialect: 'auth-gateway',
        tls: { cert: certFile, key: keyFile },
        session: { maxLifetime: '2h', persistent: true },
        pages: {
          name: 'Other <Inc>',
          logo: join(tempFolder({ 'logo.svg': '<svg/>' }), 'logo.svg'),
          stylesheet: '/brand.css',
        },
        providers: { main: provider.config },
        routes: [
          { path: '/api', api: `${upstream.url}/other`, assertion },
          { path: '/own', api: upstream.url, assertion: { audience: 'own', header: 'X-Who' } },
        ],
      },
    },
  };
});
const { at, gateway, upstream, provider, settings } = company;
afterEach(async () => {
  vi.useRealTimers();
  gateway.reload(settings);
  await gateway.endSessions({ sub: 'alice' });
  upstream.reset();
});

async function signedInAtBoth() {
  const browser = company.visitor();
  for (const host of [MAIN, OTHER]) await browser.signIn(at(host), { loginPath: '/bff/login?returnUrl=/bff/healthz' });
  return browser;
}
const statusesOf = (browser) =>
  Promise.all([MAIN, OTHER].map(async (host) => (await browser.call(at(host, '/api/x'))).status));

it("serves each site's routes, dialect, lifetimes and pages, and names the site in the log", async () => {
  const browser = await signedInAtBoth();
  expect((await browser.call(at(OTHER, '/api/x'))).json().url).toBe('/other/x');
  expect((await browser.call(at(OTHER, '/userinfo'))).json().sub).toBe('alice');
  expect((await browser.call(at(MAIN, '/userinfo'))).json().url).toBe('/userinfo');
  const cookieOf = (host) =>
    browser.transcript
      .filter(({ url }) => url.startsWith(at(host, '/signin-oidc')))[0]
      .headers['set-cookie'].find((line) => line.startsWith('__Host-coatcheck='));
  expect([cookieOf(MAIN), cookieOf(OTHER)]).toEqual([
    expect.not.stringContaining('Max-Age'),
    expect.stringContaining('Max-Age=7200'),
  ]);
  const { text } = await browser.navigate(at(OTHER, '/nothing'));
  expect(text).toMatch(/<img src="data:image\/svg\+xml;base64,PHN2Zy8\+" alt="">Other &(lt|#60);Inc/);
  expect(text).toContain('href="/brand.css"');
  expect(company.logs).toContainEqual(expect.objectContaining({ event: 'sign_in', site: 'other' }));
  expect(company.logs).toContainEqual(expect.objectContaining({ msg: 'request', path: '/api/x', site: 'other' }));
});

it.each([
  [OTHER, `DNS:${OTHER}`],
  [MAIN, 'DNS:*.alpha.test'],
])('shows the certificate for %s', async (servername, name) => {
  const socket = connect({ host: '127.0.0.1', port: company.port, servername, ca: company.ca.cert });
  await once(socket, 'secureConnect');
  expect(socket.getPeerCertificate().subjectaltname).toContain(name);
  socket.destroy();
});

it("takes no site's cookie at another, not even to sign out", async () => {
  const browser = await signedInAtBoth();
  for (const [from, to] of [
    [MAIN, OTHER],
    [OTHER, MAIN],
  ]) {
    const headers = { cookie: browser.cookieHeader(at(from)) };
    const thief = company.visitor();
    expect((await thief.call(at(to, '/api/x'), { headers })).status).toBe(401);
    await thief.call(at(to, '/bff/logout'), { method: 'POST', headers });
  }
  expect(upstream.requests).toEqual([]);
  expect(await statusesOf(browser)).toEqual([200, 200]);
  const reply = await browser.navigate(at(MAIN, `/bff/handover?host=${OTHER}&state=${'a'.repeat(43)}`), {
    follow: false,
  });
  expect(reply.status).toBe(400);
});

it.each([
  ['logout', (browser) => browser.call(at(OTHER, '/bff/logout'), { method: 'POST' })],
  [
    'the back channel',
    async (browser) =>
      browser.navigate(at(OTHER, '/bff/backchannel'), {
        form: { logout_token: await provider.logoutToken({ sub: 'alice' }) },
      }),
  ],
  ['the admin API', () => askAdmin(company, 'sub=alice&site=other', 'DELETE')],
])("ends only that site's session by %s", async (_name, end) => {
  const browser = await signedInAtBoth();
  await end(browser);
  expect(await statusesOf(browser)).toEqual([200, 401]);
});

it('lists the sessions of all sites page by page, or of one', async () => {
  await signedInAtBoth();
  await signedInAtBoth();
  const sites = [];
  for (let cursor = ''; cursor !== undefined; ) {
    const page = await askAdmin(company, `limit=1${cursor && `&cursor=${encodeURIComponent(cursor)}`}`);
    sites.push(...page.sessions.map(({ site }) => site));
    cursor = page.cursor;
  }
  expect(sites).toEqual([undefined, undefined, 'other', 'other']);
  expect((await askAdmin(company, 'site=default')).sessions).toHaveLength(2);
  expect((await askAdmin(company, 'site=othr&sub=alice', 'DELETE')).status).toBe(400);
});

it('drops a site and its streams at a reload, and takes it back', async () => {
  const browser = await signedInAtBoth();
  const cut = (await browser.stream(at(OTHER, '/api/events'))).body.text().catch(() => {});
  gateway.reload({ ...settings, sites: {} });
  await cut;
  expect(await statusesOf(browser)).toEqual([200, 401]);
  gateway.reload(settings);
  expect(await statusesOf(browser)).toEqual([200, 200]);
});

it('refuses a host that two sites name', () => {
  const other = { ...settings.sites.other, routes: [{ path: '/', host: MAIN, app: upstream.url }] };
  expect(() => gateway.reload({ ...settings, sites: { other } })).toThrow(
    `sites.other: has the host ${MAIN}, as the main site has`,
  );
});

it('judges for a proxy by the site of the host, and refuses a host of none', async () => {
  const cookie = (await signedInAtBoth()).cookieHeader(at(OTHER));
  const { send } = clientOf('HTTP/1.1', company.forwardAuthPort, {
    headers: { cookie, 'x-csrf': '1', 'x-forwarded-method': 'GET', 'x-forwarded-uri': '/api' },
  });
  const ask = (host) => send('/bff/auth', { headers: { 'x-forwarded-host': host } });
  expect(decodeJwt((await ask(OTHER)).headers['x-coatcheck-assertion']).sub).toBe('alice');
  expect([(await ask(MAIN)).status, (await ask('unknown.test')).status]).toEqual([401, 403]);
});

it('is known to explain, check and sessions', async () => {
  await signedInAtBoth();
  const cwd = tempFolder({ 'coatcheck.yaml': JSON.stringify(settings) });
  const commands = [
    ['explain', 'GET', at(OTHER, '/api/x')],
    ['check'],
    ['sessions', 'list', '--site', 'other', '--json'],
  ];
  const [explained, checked, listed] = await Promise.all(commands.map((args) => runCli(args, { cwd })));
  expect(explained.stdout).toMatch(/Site +other.*Upstream +http:\S+\/other\/x/s);
  expect(checked.stdout).toMatch(
    /Site other: Provider main.*Site other: URLs to register at main\n +Redirect URI +https:\/\/other/s,
  );
  expect(JSON.parse(listed.stdout).sessions).toMatchObject([{ site: 'other', sub: 'alice' }]);
});

describe('an assertion', () => {
  const assertionOf = async (browser, headers?) =>
    (await browser.call(at(OTHER, '/api/x'), { headers })).json().headers['x-coatcheck-assertion'];
  const keysOf = async (host) => (await company.visitor().call(at(host, '/bff/jwks'))).json();
  const verify = async (jwt, host = OTHER) =>
    jwtVerify(jwt, createLocalJWKSet(await keysOf(host)), { algorithms: ['ES256'] });

  it("names the caller under its own site's keys, and is reused for a minute", async () => {
    const browser = await signedInAtBoth();
    const jwt = await assertionOf(browser, { 'x-coatcheck-assertion': 'forged' });
    const { iat, exp, ...claims } = (await verify(jwt)).payload;
    expect(claims).toEqual({
      iss: at(OTHER),
      aud: 'wiki',
      sub: 'alice',
      idp: 'main',
      email: 'alice@example.com',
      roles: ['admin', 'user'],
    });
    expect([exp - iat, await assertionOf(browser)]).toEqual([120, jwt]);
    await expect(verify(jwt, MAIN)).rejects.toThrow('no applicable key');
    expect(Object.keys((await keysOf(OTHER)).keys[0]).sort()).toEqual(['alg', 'crv', 'kid', 'kty', 'use', 'x', 'y']);
    vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 61_000 });
    expect(decodeJwt(await assertionOf(browser)).iat).toBeGreaterThan(iat + 60);
  });

  it("is each caller's own", async () => {
    const [alice, bob] = [await signedInAtBoth(), company.visitor()];
    await bob.signIn(at(OTHER), { user: 'bob' });
    expect([await assertionOf(alice), await assertionOf(bob)].map((jwt) => decodeJwt(jwt).sub)).toEqual([
      'alice',
      'bob',
    ]);
  });

  it("cannot come from the client, on any site's route", async () => {
    const headers = { 'X-Coatcheck-Assertion': 'forged', X_Who: 'forged', 'X-Who': 'forged' };
    const reply = await company.visitor().call(at('static.alpha.test', '/'), { headers });
    expect([reply.status, reply.text.includes('forged')]).toEqual([200, false]);
  });

  it('rotates with the session keys', async () => {
    const browser = await signedInAtBoth();
    const useKeys = (...keys) => gateway.reload({ ...settings, session: { ...settings.session, keys } });
    const old = await assertionOf(browser);
    useKeys(SESSION_KEY, NEW_KEY);
    const published = (await keysOf(OTHER)).keys.map(({ kid }) => kid);
    expect(decodeProtectedHeader(await assertionOf(browser)).kid).toBe(published[0]);
    useKeys(NEW_KEY, SESSION_KEY);
    expect(decodeProtectedHeader(await assertionOf(browser)).kid).toBe(published[1]);
    await verify(old);
    useKeys(NEW_KEY);
    await expect(verify(old)).rejects.toThrow('no applicable key');
  });
});

describeWith('chromium', 'in Chromium', () => {
  it("two sites with the same provider name and the same sub do not see each other's sessions", async () => {
    const chromium = await launchChromium(['--host-resolver-rules=MAP *.test 127.0.0.1']);
    atEnd(() => chromium.close());
    const { page } = await openContext(chromium, { ignoreHTTPSErrors: true });
    const read = async (host, path) =>
      page.goto(at(host, path)).then((reply) => (reply.ok() ? reply.json() : reply.status()));
    await page.goto(at(MAIN, '/bff/login?returnUrl=/bff/healthz'));
    await pickUser(page, 'alice');
    await page.waitForURL(at(MAIN, '/bff/healthz'));
    expect(await read(OTHER, '/bff/user')).toBe(401);
    await page.goto(at(OTHER, '/bff/login?returnUrl=/bff/healthz'));
    await page.waitForURL(at(OTHER, '/bff/healthz'));
    const [main, other] = [await read(MAIN, '/bff/sessions'), await read(OTHER, '/bff/sessions')];
    expect([main, other]).toMatchObject([[{ sub: 'alice', current: true }], [{ sub: 'alice', current: true }]]);
    expect(main[0].id).not.toBe(other[0].id);
  });
});
