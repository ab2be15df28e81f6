import { decodeJwt } from 'jose';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { codeRedemptions, linksOf, OTHER_SITE } from '../sign-in/checks.js';
import { pollUntil } from '../support/poll.js';
import { CLIENT_SECRET } from '../support/provider.js';
import { pass, planSite, startProvider, times, useMovableClock } from './site.js';

useMovableClock();
// In `one` a sign-in replaces the last; `both` has concurrentProviders.
const [one, both] = [await planSite(), await planSite()];
const publicUrls = [both.url, one.url];
const staff = await startProvider({ publicUrls, allowPasswordGrant: true });
const partner = await startProvider({ publicUrls, client: { callbackPath: '/signin-oidc-partner' } });

function configOf({ upstream: { url: api } }, more = {}) {
  return {
    providers: { staff: { ...staff.config, label: 'Our staff', ...more }, partner: partner.config },
    routes: [
      ...['staff', 'partner', 'any'].map((provider) => ({ path: `/${provider}`, api, provider })),
      { path: '/machines', api, provider: 'staff', auth: 'bearer', bearer: { audience: 'api' } },
      { path: '/maybe', api, provider: 'staff', auth: 'optional' },
      { path: '/partner/mfa', api, provider: 'partner', require: { acr: 'mfa' } },
      { path: '/partner/client', api, provider: 'partner', token: 'client' },
      { path: '/staff/client', api, provider: 'staff', token: 'client' },
      { path: '/portal', app: api, provider: 'partner', auth: 'session' },
      { path: '/', app: api },
    ],
  };
}
const { logs } = await one.start({
  ...configOf(one, { allowInsecurePasswordGrant: true }),
  trustedProxies: ['127.0.0.1/32'],
});
await both.start({ ...configOf(both), session: { concurrentProviders: true } });
const { url, visitor, signIn, refused } = one;

function forgetCalls() {
  for (const { calls } of [staff, partner]) calls.length = 0;
}
beforeEach(() => {
  staff.heal();
  forgetCalls();
});

describe('with several providers', () => {
  it('the chooser keeps the request, and each provider answers at its own path', async () => {
    const chooser = await visitor().go('/bff/login?returnUrl=/x&login_hint=bob');
    const links = Object.entries(linksOf(chooser));
    expect(links.map(([label]) => label)).toEqual(['Our staff', 'partner']);
    for (const [, href] of links) expect((await visitor().go(href.slice(url.length))).url).toBe(`${url}/x`);
    expect([staff, partner].map((provider) => provider.callsTo('par')[0].params)).toMatchObject([
      { redirect_uri: `${url}/signin-oidc`, login_hint: 'bob' },
      { redirect_uri: `${url}/signin-oidc-partner`, login_hint: 'bob' },
    ]);
    expect((await refused(visitor(), '/bff/login?provider=nobody', 400, 'bad_request')).detail).toContain(
      'staff, partner',
    );
  });

  it('a partner’s user of the same name opens no route of the staff, by cookie or by token', async () => {
    const browser = await signIn('partner');
    expect((await refused(browser, '/staff', 401, 'unauthenticated')).loginUrl).toBe('/bff/login?provider=staff');
    await refused(browser, '/staff/client', 401, 'unauthenticated');
    expect(await browser.token('/maybe')).toBeUndefined();
    const headers = { authorization: `Bearer ${await browser.token('/partner')}` };
    await refused(browser, '/machines', 401, 'unauthenticated', { headers });
  });

  it('a route must say whose sign-in it takes', async () => {
    const config = { ...configOf(one), routes: [{ path: '/api', api: one.upstream.url }] };
    await expect(one.start(config)).rejects.toThrow('is required with several providers');
  });

  it('a sign-in replaces the one before, and logout goes to the provider of the new one', async () => {
    const browser = await signIn('staff');
    const old = { headers: { cookie: browser.cookieHeader(url) } };
    expect((await browser.go('/portal')).url).toBe(`${url}/portal/`);
    await refused(browser, '/staff', 401, 'unauthenticated');
    await refused(browser, '/any', 401, 'unauthenticated', old);
    await pollUntil('the revocation', () => staff.revocations().length === 1);
    await browser.go('/bff/logout');
    expect([staff, partner].map((provider) => provider.callsTo('endSession').length)).toEqual([0, 1]);
  });

  it.each([
    ['at the other’s path', (next) => next.replace('/signin-oidc-partner', '/signin-oidc')],
    ['with the other’s iss', (next) => next.replace(String(partner.port), String(staff.port))],
    [
      'as the other’s in every way',
      (next) => next.replace('/signin-oidc-partner', '/signin-oidc').replace(String(partner.port), String(staff.port)),
    ],
    ['without the iss that was promised', (next) => next.replace(/&iss=[^&]*/, '')],
  ])('an answer %s is redeemed nowhere', async (_what, change) => {
    const browser = visitor();
    const { next } = await browser.signInUntilCallback(url, { loginPath: '/bff/login?provider=partner' });
    expect((await browser.navigate(change(next))).status).toBe(400);
    expect([staff, partner].flatMap(codeRedemptions)).toEqual([]);
    await refused(browser, '/any', 401, 'unauthenticated');
  });

  it('one provider’s ID token is no good from the other’s token endpoint', async () => {
    staff.rewrite('token', async (json) => ({ ...json, id_token: await partner.sign(decodeJwt(json.id_token)) }));
    const browser = visitor();
    expect((await browser.login('staff')).status).toBe(400);
    await refused(browser, '/any', 401, 'unauthenticated');
  });
});

describe('with concurrentProviders', () => {
  async function holdBoth() {
    const browser = await both.signIn('staff');
    await browser.login('partner', { user: 'bob' });
    forgetCalls();
    return browser;
  }
  const usersOf = async (browser) =>
    [await browser.shown('sub', 'staff'), await browser.shown('sub', 'partner')].join();

  it('each route has the tokens of the provider that it names, and `any` those of the newest sign-in', async () => {
    const browser = await holdBoth();
    const paths = ['/staff', '/staff/client', '/partner', '/partner/client', '/any'];
    const tokens = await Promise.all(paths.map((path) => browser.claims(path)));
    expect(tokens.map(({ iss }) => iss)).toEqual([staff, staff, partner, partner, partner].map(({ issuer }) => issuer));
    expect([await usersOf(browser), await browser.shown('sub')]).toEqual(['alice,bob', ['bob']]);
    expect(
      one.upstream.requests
        .concat(both.upstream.requests)
        .map(({ headers }) => headers.cookie)
        .join(),
    ).not.toContain('coatcheck');
  });

  it('each is refreshed by itself, and one that its provider ends leaves the other', async () => {
    const browser = await holdBoth();
    expect(await browser.status('/bff/refresh?provider=staff', { method: 'POST' })).toBe(200);
    expect([staff.refreshes().length, partner.refreshes().length]).toEqual([1, 0]);
    staff.fail('token', { status: 400, body: { error: 'invalid_grant' } });
    pass(301);
    await both.refused(browser, '/staff', 401, 'unauthenticated');
    expect([await browser.status('/partner'), await usersOf(browser)]).toEqual([200, ',bob']);
  });

  it.each([
    ['?provider=', async () => '/bff/logout?provider=staff'],
    ['its logout URL', async (browser) => (await browser.shown('bff:logout_url', 'staff'))[0]],
  ])('%s signs out of one, and the XSRF token goes on working', async (_what, pathFor) => {
    const browser = await holdBoth();
    await browser.go(await pathFor(browser));
    expect([staff, partner].map((provider) => provider.callsTo('endSession').length)).toEqual([1, 0]);
    await both.refused(browser, '/staff', 401, 'unauthenticated');
    const headers = {
      'x-csrf': undefined,
      'x-xsrf-token': /XSRF-TOKEN=([^;]+)/.exec(browser.cookieHeader(both.url))[1],
    };
    expect(await browser.status('/partner', { method: 'POST', headers })).toBe(200);
  });

  it('a plain logout ends both, revokes both, and visits the provider of the newest', async () => {
    const browser = await holdBoth();
    await browser.go('/bff/logout');
    expect([await usersOf(browser), partner.callsTo('endSession').length]).toEqual([',', 1]);
    await pollUntil('both revocations', () => staff.revocations().length && partner.revocations().length);
  });

  it('a step-up replaces the sign-in at its own provider only', async () => {
    const browser = await holdBoth();
    const token = await browser.token('/staff');
    await browser.go((await both.refused(browser, '/partner/mfa', 401, 'step_up_required')).loginUrl);
    expect([await browser.status('/partner/mfa'), await browser.token('/staff')]).toEqual([200, token]);
  });
});

describe('a sign-in from a portal', () => {
  const from = `${partner.issuer}/`;
  const wish = { iss: partner.issuer, login_hint: 'bob', target_link_uri: `${url}/deep?x=1` };

  it.each([
    ['a link', `/signin-idp?${new URLSearchParams(wish)}`, {}],
    ['a form', '/signin-idp', { form: wish }],
  ])('by %s goes to the provider named, replaces the session and ends at the target', async (_what, path, options) => {
    const browser = await signIn('staff');
    const old = { headers: { cookie: browser.cookieHeader(url) } };
    const page = await browser.answerProvider(await browser.navigate(url + path, { from, ...options }), {
      user: 'bob',
    });
    expect([page.url, await browser.shown('bff:provider')]).toEqual([wish.target_link_uri, ['partner']]);
    expect(partner.callsTo('par')[0].params.login_hint).toBe('bob');
    await refused(browser, '/any', 401, 'unauthenticated', old);
  });

  it.each([
    { iss: '' },
    { iss: `${partner.issuer}/other` },
    { iss: one.upstream.url },
    { target_link_uri: OTHER_SITE },
    { target_link_uri: '//elsewhere.example' },
    { target_link_uri: 'javascript:alert(1)' },
  ])('with %j starts nothing', async (change) => {
    await refused(visitor(), `/signin-idp?${new URLSearchParams({ ...wish, ...change })}`, 400, 'bad_request');
    expect([staff, partner].flatMap((provider) => provider.callsTo('par'))).toEqual([]);
  });

  it('does not go on by itself to a target that is an API', async () => {
    one.upstream.reset();
    const page = await visitor().go(`/signin-idp?iss=${partner.issuer}&target_link_uri=/partner/delete`, { from });
    expect([linksOf(page).Continue, one.upstream.requests]).toEqual([`${url}/partner/delete`, []]);
  });
});

describe('a silent sign-in', () => {
  it.each(['/bff/silent-login?', '/bff/login?prompt=none&'])(
    'by %s returns either way, and shows no page of the provider',
    async (path) => {
      const browser = visitor();
      async function trySilently() {
        const page = await browser.navigate(`${url}${path}provider=partner&returnUrl=/back`);
        expect(page.url).toBe(`${url}/back`);
        return browser.shown('sub');
      }
      expect(await trySilently()).toEqual([]);
      await browser.login('partner');
      await browser.go('/bff/logout', { follow: false });
      expect([await browser.shown('sub'), await trySilently()]).toEqual([[], ['alice']]);
    },
  );

  it('that fails leaves the session at another provider alone, and needs a provider’s name', async () => {
    const browser = await signIn('staff');
    await browser.go('/bff/silent-login?provider=partner');
    expect(await browser.shown('bff:provider')).toEqual(['staff']);
    expect((await visitor().go('/bff/silent-login')).status).toBe(400);
  });
});

describe('the password grant', () => {
  const PATH = '/bff/password-login';
  const passwordGrants = () => staff.callsTo('token', { grant_type: 'password' });
  let address = 0;
  beforeEach(() => void address++);
  const asJson = (fields = {}, headers = {}) => ({
    method: 'POST',
    headers: { 'content-type': 'application/json', 'x-forwarded-for': `192.0.2.${address}`, ...headers },
    body: JSON.stringify({ username: 'bob', password: 'bob', ...fields }),
  });

  it('is off by default, and for each provider that has not turned it on', async () => {
    await both.refused(both.visitor(), PATH, 404, 'not_found', asJson());
    await refused(visitor(), PATH, 400, 'bad_request', asJson({ provider: 'partner' }));
    expect([staff, partner].flatMap((provider) => provider.callsTo('token'))).toEqual([]);
  });

  it('ends in an ordinary session, in place of the one before', async () => {
    const browser = await signIn('partner');
    const old = { headers: { cookie: browser.cookieHeader(url) } };
    const reply = await browser.get(PATH, asJson());
    expect(reply.json()).toContainEqual({ type: 'name', value: 'Bob Sample' });
    expect(staff.leaksIn(browser.seen())).toEqual([]);
    await refused(browser, '/any', 401, 'unauthenticated', old);
    pass(301);
    expect((await browser.claims('/staff')).sub).toBe('bob');
    await browser.get('/bff/logout');
    await refused(browser, '/staff', 401, 'unauthenticated');
  });

  it('takes a plain form, and goes on to returnUrl', async () => {
    const browser = visitor();
    const page = await browser.go(PATH, { form: { username: 'bob', password: 'bob', returnUrl: '/welcome' } });
    expect([page.url, await browser.shown('sub')]).toEqual([`${url}/welcome`, ['bob']]);
  });

  it('answers a wrong password and an unknown user alike, keeps the session, and logs no password', async () => {
    const browser = await signIn('partner');
    const attempt = async (fields) => (await refused(browser, PATH, 401, 'unauthenticated', asJson(fields))).detail;
    expect(await attempt({ password: 'hunter2' })).toBe(await attempt({ username: 'nobody' }));
    staff.fail('token', {
      status: 400,
      body: { error: 'invalid_grant', error_description: `hunter2 and ${CLIENT_SECRET}` },
    });
    await attempt({ password: 'hunter2' });
    expect(JSON.stringify(logs)).not.toMatch(new RegExp(`hunter2|${CLIENT_SECRET}`));
    expect(await browser.shown('sub')).toEqual(['alice']);
  });

  it.each([
    ['from another site', '', { ...asJson(), from: OTHER_SITE }, 403, 'csrf'],
    ['from another origin on this site', '', { ...asJson(), from: `${both.url}/` }, 403, 'csrf'],
    [
      'with no proof at all',
      '',
      asJson({}, { origin: undefined, 'sec-fetch-site': undefined, 'x-csrf': undefined }),
      403,
      'csrf',
    ],
    ['by GET', '?username=bob&password=bob', {}, 405, 'method_not_allowed'],
    ['with the password in the URL', '?username=bob&password=bob', { method: 'POST' }, 400, 'bad_request'],
    ['with no password', '', asJson({ password: '' }), 400, 'bad_request'],
    ['with a foreign returnUrl', '', asJson({ returnUrl: OTHER_SITE }), 400, 'bad_request'],
  ])('%s never reaches the provider', async (_what, query, options, status, code) => {
    await refused(visitor(), PATH + query, status, code, options);
    expect(passwordGrants()).toEqual([]);
  });

  it('allows an address 10 tries a minute for a user, however spelled, and 300 in all', async () => {
    const browser = visitor();
    const now = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
    onTestFinished(() => now.mockRestore());
    const wrong = (username) => browser.status(PATH, asJson({ username, password: 'wrong' }));
    expect(await times(10, (index) => wrong(index % 2 ? 'bob' : ' BOB'))).toEqual(Array(10).fill(401));
    const eleventh = await browser.get(PATH, asJson());
    expect([eleventh.status, eleventh.headers['retry-after'], passwordGrants().length]).toEqual([
      429,
      expect.stringMatching(/^6[01]$/),
      10,
    ]);
    expect(await browser.status(PATH, asJson({}, { 'x-forwarded-for': '198.51.100.1' }))).toBe(200);

    for (let tries = 11; tries < 299; tries++) await wrong('bob');
    expect([await wrong('alice'), await wrong('carol')]).toEqual([401, 429]);
    now.mockReturnValue(performance.now() + 60_001);
    expect(await browser.status(PATH, asJson())).toBe(200);
  });
});
