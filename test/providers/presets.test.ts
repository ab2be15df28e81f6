import { decodeJwt } from 'jose';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { textOf } from '../sign-in/checks.js';
import { pollUntil } from '../support/poll.js';
import { freePort } from '../support/ports.js';
import { pass, planSite, queryOf, useMovableClock } from './site.js';
import { CLIENT, startStandIn } from './stand-in.js';
import {
  auth0,
  certificate,
  cognito,
  duende,
  encryptionKey,
  entra,
  google,
  keycloak,
  ORDERS,
  okta,
  openiddict,
  rsaKey,
  TENANTS,
} from './vendors.js';

useMovableClock();
const EXPIRED = 301;
const site = await planSite();
const { url, upstream, signIn, refused, visitor } = site;
const api = upstream.url;

const withKey = { clientSecret: undefined, privateKey: rsaKey.file };
const VENDORS = { keycloak, entra, auth0, duende, openiddict, okta, google, cognito };
const SETTINGS = {
  entra: {
    ...withKey,
    certificate,
    tenants: [TENANTS[0].toUpperCase(), TENANTS[1]],
    scopes: `profile offline_access ${ORDERS}`,
  },
  auth0: { authorizeParams: { audience: 'https://orders' }, roleClaims: 'https://shop.example.com/roles' },
  openiddict: { issuer: openiddict.base },
  google: { require: { claims: { hd: 'example.com' } } },
};
const settingsOf = (name, more = {}) => ({ ...CLIENT, issuer: VENDORS[name].issuer, ...SETTINGS[name], ...more });

// Nothing listens there. `visitor` leads a browser from there to the stand-in, as a published port would.
const PUBLIC = `http://id.localhost:${await freePort()}`;
async function startContainer(named) {
  const standIn = await startStandIn('/realms/shop', (self) => ({
    discovery({ headers }) {
      const { issuer, endpoints } = named(`http://${headers.host}/realms/shop`, `${PUBLIC}/realms/shop`);
      return { issuer, ...self.endpointsAt(endpoints) };
    },
    idToken: () => ({ iss: self.vendor.discovery(self.calls.at(-1).request).issuer }),
  }));
  return standIn;
}
const CONTAINERS = {
  fixed: await startContainer((_asked, fixed) => ({ issuer: fixed, endpoints: fixed })),
  'host-endpoints': await startContainer((asked, fixed) => ({ issuer: fixed, endpoints: asked })),
  'host-issuer': await startContainer((asked) => ({ issuer: asked, endpoints: asked })),
};
const misnamed = await startStandIn('/realms/shop', () => ({}));
const contained = ({ port }) => ({
  ...CLIENT,
  issuer: `${PUBLIC}/realms/shop`,
  backchannelUrl: `http://127.0.0.1:${port}`,
});

// Each vendor is there with its preset, and as NAME-plain with the same settings but no preset.
const providers = {
  ...Object.fromEntries(
    Object.keys(VENDORS).flatMap((name) => [
      [name, settingsOf(name, { preset: name })],
      [`${name}-plain`, settingsOf(name)],
    ]),
  ),
  'okta-key': settingsOf('okta', { preset: 'okta', ...withKey }),
  'okta-key-plain': settingsOf('okta', withKey),
  'okta-token-aud': settingsOf('okta', { preset: 'okta', ...withKey, assertionAudience: 'token-endpoint', par: false }),
  'entra-groups': settingsOf('entra', { preset: 'entra', require: { claims: { groups: 'g1' } } }),
  'google-quiet': settingsOf('google', { preset: 'google', authorizeParams: { prompt: [], hd: 'example.com' } }),
  'keycloak-own': settingsOf('keycloak', {
    preset: 'keycloak',
    scopes: 'orders',
    roleClaims: 'resource_access.other.roles',
    logoutUrl:
      '{issuer}/logout?post_logout_redirect_uri={returnUrl}&state={state}&app={clientId}&home={publicUrl}&hint={idToken}',
  }),
  ...Object.fromEntries(Object.entries({ ...CONTAINERS, misnamed }).map(([name, one]) => [name, contained(one)])),
};
const forEntra = (path, more) => ({ path, api, provider: 'entra', ...more });
const forBearer = (provider, bearer, require?) => ({
  path: `/bearer/${provider}`,
  api,
  provider,
  auth: 'bearer',
  bearer,
  require,
});
const { logs } = await site.start({
  providers,
  routes: [
    { path: '/api', api, provider: 'any' },
    { path: '/admin', api, provider: 'any', require: { roles: 'admin' } },
    forEntra('/groups', { require: { claims: { groups: 'g1' } } }),
    forEntra('/group-header', { claimHeaders: { 'X-Groups': 'groups' } }),
    forEntra('/context', { require: { acrs: 'c1' } }),
    ...['stock', 'unconsented', 'guarded'].flatMap((name) => [
      forEntra(`/${name}`, { token: { scopes: `api://${name}/use` } }),
      forEntra(`/behalf/${name}`, {
        auth: 'session-or-bearer',
        bearer: { audience: 'orders' },
        token: { type: 'on-behalf-of', scopes: `api://${name}/use` },
      }),
    ]),
    forBearer(
      'duende',
      { audience: 'orders', validate: 'introspection', clientId: 'orders', clientSecret: 'api-secret' },
      { scopes: 'email' },
    ),
    forBearer('openiddict', { audience: 'orders', decryptionSecret: encryptionKey.toString('base64') }),
    forBearer('okta', { audience: 'api://default' }, { scopes: 'email' }),
    ...['cognito', 'cognito-plain'].map((name) => forBearer(name, { audience: CLIENT.clientId }, { roles: 'admin' })),
  ],
});

beforeEach(() => {
  upstream.reset();
  for (const standIn of Object.values(VENDORS)) Object.assign(standIn, { user: { sub: 'alice' }, calls: [] });
  entra.user.tid = TENANTS[0];
  google.user.hd = 'example.com';
});

const bearing = (token) => ({ headers: { authorization: `Bearer ${token}` } });
const logOut = (browser) => browser.go('/bff/logout?returnUrl=/bye');

async function expectNoSignIn(provider, status, words) {
  const browser = visitor();
  const page = await browser.login(provider);
  expect([page.status, textOf(page)]).toEqual([status, expect.stringContaining(words)]);
  await refused(browser, '/api', 401, 'unauthenticated');
}

it.each(Object.keys(VENDORS))('%s: a user signs in, outlives an access token and signs out', async (name) => {
  const browser = await signIn(name);
  const first = await browser.token('/api');
  pass(EXPIRED);
  expect(await browser.token('/api')).not.toBe(first);
  expect((await logOut(browser)).url).toBe(`${url}/bye`);
  expect(VENDORS[name].callsTo('logout').map(({ status }) => status)).toEqual(name === 'google' ? [] : [302]);
  await refused(browser, '/api', 401, 'unauthenticated');
});

it.each(['duende', 'openiddict', 'google'])(
  '%s: without the preset the session ends with its first token',
  async (name) => {
    const browser = await signIn(`${name}-plain`);
    pass(EXPIRED);
    await refused(browser, '/api', 401, 'unauthenticated');
  },
);

it.each([
  ['keycloak', { realmRoles: ['admin'] }],
  ['keycloak', { clientRoles: ['admin'] }],
  ['okta', { groups: ['admin'] }],
  ['cognito', { 'cognito:groups': ['admin'] }],
])('%s: %j is a role with the preset, and none without it', async (name, claims) => {
  await refused(await signIn(name), '/admin', 403, 'forbidden');
  Object.assign(VENDORS[name].user, claims);
  const browser = await signIn(name);
  expect([await browser.status('/admin'), await browser.shown('roles')]).toEqual([200, ['admin']]);
  await refused(await signIn(`${name}-plain`), '/admin', 403, 'forbidden');
});

it.each([
  ['entra', { tenants: undefined }, 'is required with a multi-tenant issuer'],
  ['keycloak', { logoutUrl: '{issuer}/out?to={returnURL}' }, '{returnURL} is not a placeholder'],
  ['keycloak', { authorizeParams: { scope: 'orders' } }, 'is set by the gateway; use scopes'],
])('%s with %o does not start', async (preset, change, message) => {
  const main = { ...providers[preset], ...change };
  await expect(site.start({ providers: { main }, routes: [] })).rejects.toThrow(message);
});

describe('keycloak', () => {
  it('is not asked for offline_access, as it would be without the preset', async () => {
    await signIn('keycloak');
    await signIn('keycloak-plain');
    expect(keycloak.grants.slice(-2).map(({ scope }) => scope)).toEqual([
      'openid profile email',
      'openid profile email offline_access',
    ]);
  });

  it('is asked to revoke at a logout only without the preset, which waits for the browser', async () => {
    await logOut(await signIn('keycloak'));
    await logOut(await signIn('keycloak-plain'));
    const revoked = () => keycloak.callsTo('revoke').map(({ params }) => params.token);
    await expect.poll(revoked).toEqual([keycloak.callsTo('token')[1].answer.refresh_token]);
  });

  it('takes a role away at the next refresh', async () => {
    keycloak.user.realmRoles = ['admin'];
    const browser = await signIn('keycloak');
    expect(await browser.status('/admin')).toBe(200);
    keycloak.user.realmRoles = [];
    pass(EXPIRED);
    await refused(browser, '/admin', 403, 'forbidden');
  });

  it('has its scopes, roles and logout overridden; the template gets each value escaped', async () => {
    const browser = await signIn('keycloak-own');
    expect([keycloak.grants.at(-1).scope, await browser.status('/admin')]).toEqual(['openid orders', 200]);
    const page = await logOut(browser);
    expect(page.url).toBe(`${url}/bye`);
    expect(page.hops[1].url).toContain(`${keycloak.issuer}/logout?post_logout_redirect_uri=http%3A%2F%2F`);
    expect(queryOf(page.hops[1].url)).toEqual({
      post_logout_redirect_uri: `${url}/signout-callback-oidc`,
      state: expect.stringMatching(/^[\w-]{22}$/),
      app: CLIENT.clientId,
      home: url,
      hint: keycloak.callsTo('token')[0].answer.id_token,
    });
  });
});

describe('entra', () => {
  const C2 = { access_token: { acrs: { essential: true, value: 'c2' } } };

  /** The API wants the context c2, and says so only to a client that has declared cp1. */
  function demandContext() {
    upstream.handler = (request, response, reply) => {
      const { acrs, xms_cc } = decodeJwt(request.headers.authorization.slice(7));
      if (acrs?.includes('c2')) return reply();
      const challenge = `Bearer realm="", authorization_uri="${api}/authorize", error="insufficient_claims", claims="${btoa(JSON.stringify(C2))}"`;
      response.writeHead(401, xms_cc?.includes('cp1') ? { 'www-authenticate': challenge } : {}).end();
    };
  }

  it('takes the certificate’s assertion with the preset and not without it, and is not asked for userinfo', async () => {
    entra.user.roles = ['admin'];
    expect(await (await signIn('entra')).status('/admin')).toBe(200);
    expect(entra.callsTo('userinfo')).toEqual([]);
    await expectNoSignIn('entra-plain', 502, 'invalid_client');
  });

  it('lets in each listed tenant, and no other', async () => {
    entra.user.tid = TENANTS[1];
    await signIn('entra');
    entra.user = { sub: 'alice', tid: 'cccccccc-0000-4000-8000-000000000003' };
    await expectNoSignIn('entra', 400, 'a tenant that is not listed');
  });

  it('refuses a bearer token of another tenant, and one whose tid is not its issuer’s', async () => {
    const tokenOf = async (tenant, tid) =>
      bearing(await entra.sign({ iss: entra.vendor.issuerOf(tenant), tid, sub: 'x', aud: 'orders' }));
    await refused(visitor(), '/behalf/stock', 401, 'unauthenticated', await tokenOf('other', 'other'));
    await refused(visitor(), '/behalf/stock', 401, 'unauthenticated', await tokenOf('other', TENANTS[0]));
    expect(entra.callsTo('token')).toEqual([]);
  });

  it('starts a sign-in from the portal of a listed tenant only', async () => {
    const enter = (tenant) => visitor().go(`/signin-idp?provider=entra&iss=${entra.vendor.issuerOf(tenant)}`);
    expect((await enter(TENANTS[0])).url).toBe(`${url}/`);
    expect((await enter('other')).status).toBe(400);
  });

  it('judges 200 groups, and names the overage at 201', async () => {
    const groups = (length) => Array.from({ length }, (_, index) => `g${index}`);
    entra.user.groups = groups(200);
    expect(await (await signIn('entra')).status('/groups')).toBe(200);
    entra.user.groups = groups(201);
    const browser = await signIn('entra');
    expect(await browser.status('/api')).toBe(200);
    for (const path of ['/groups', '/group-header']) {
      expect((await refused(browser, path, 403, 'forbidden')).detail).toContain('group overage');
    }
    await expectNoSignIn('entra-groups', 403, 'group overage');
    expect(entra.callsTo('graph')).toEqual([]);
  });

  it('gets the first API’s token again after a second API’s, and survives missing consent for a third', async () => {
    const browser = await signIn('entra');
    expect((await browser.claims('/stock')).aud).toBe('stock');
    await refused(browser, '/unconsented', 502, 'token_unavailable');
    pass(EXPIRED);
    expect((await browser.claims('/api')).aud).toBe('orders');
  });

  it('gets a token on behalf of a session and of a bearer caller, once each', async () => {
    const browser = await signIn('entra');
    const own = await browser.token('/api');
    const asBearer = async () =>
      decodeJwt((await visitor().get('/behalf/stock', bearing(own))).json().headers.authorization.slice(7));
    const tokens = await Promise.all([
      browser.claims('/behalf/stock'),
      browser.claims('/behalf/stock'),
      asBearer(),
      asBearer(),
    ]);
    expect(tokens).toMatchObject(Array(4).fill({ aud: 'stock', sub: 'alice' }));
    const asked = {
      grant_type: 'urn:ietf:params:oauth:grant-type:jwt-bearer',
      assertion: own,
      scope: 'api://stock/use',
    };
    expect(
      entra
        .callsTo('token')
        .slice(1)
        .map(({ params }) => params),
    ).toMatchObject([asked, asked]);
    await refused(browser, '/behalf/unconsented', 502, 'token_unavailable');
  });

  it.each(['/guarded', '/behalf/guarded'])(
    'turns the token endpoint’s claims challenge for %s into a step-up',
    async (path) => {
      const browser = await signIn('entra');
      await browser.go((await refused(browser, path, 401, 'step_up_required')).loginUrl);
      expect(JSON.parse(entra.grants.at(-1).claims)).toEqual({
        access_token: { capolids: { essential: true, values: ['policy'] }, xms_cc: { values: ['cp1'] } },
      });
      expect((await browser.claims(path)).aud).toBe('guarded');
    },
  );

  it('hands that challenge to a bearer caller', async () => {
    const reply = await visitor().get('/behalf/guarded', bearing(await (await signIn('entra')).token('/api')));
    const [, claims] = /error="insufficient_claims", claims="(.+)"/.exec(reply.headers['www-authenticate']);
    expect([reply.status, reply.json().loginUrl, atob(claims)]).toEqual([
      401,
      undefined,
      expect.stringContaining('capolids'),
    ]);
  });

  it('asks for a route’s context in the ID token', async () => {
    const browser = await signIn('entra');
    await browser.go((await refused(browser, '/context', 401, 'step_up_required')).loginUrl);
    expect([await browser.status('/context'), await browser.shown('acrs')]).toEqual([200, ['c1']]);
  });

  it.each([
    ['the sign-in’s token', '/api', {}],
    ['a second API’s token', '/stock', {}],
    [
      'a route that has a context of its own',
      '/context',
      { claims: '{"id_token":{"acrs":{"essential":true,"value":"c1"}}}' },
    ],
  ])('meets an API’s claims challenge in one trip, for %s', async (_what, path, query) => {
    demandContext();
    const browser = await signIn('entra', { query });
    const problem = (await browser.get(path)).json();
    expect([problem.status, problem.code]).toEqual([401, 'step_up_required']);
    await browser.go(problem.loginUrl);
    expect((await browser.claims(path)).acrs).toEqual(['c2']);
  });

  it('ends a session by front-channel logout without iss', async () => {
    const [other, browser] = [await signIn('entra'), await signIn('entra')];
    expect(await visitor().status(`/signout-oidc?sid=${entra.grants.at(-1).sid}`)).toBe(200);
    await refused(browser, '/api', 401, 'unauthenticated');
    expect(await other.status('/api')).toBe(200);
  });
});

describe('auth0', () => {
  it('gives a token for the audience, and roles under a name with dots', async () => {
    auth0.user['https://shop.example.com/roles'] = ['admin'];
    expect((await (await signIn('auth0')).claims('/admin')).aud).toBe('https://orders');
  });

  it('is signed out at /v2/logout, which without the preset is never visited', async () => {
    await logOut(await signIn('auth0-plain'));
    expect(auth0.callsTo('logout')).toEqual([]);
    await logOut(await signIn('auth0'));
    expect(auth0.callsTo('logout')).toMatchObject([{ url: `${auth0.base}/v2/logout` }]);
  });

  it('is signed out in the standard way where that is advertised', async () => {
    const { discovery } = auth0.vendor;
    auth0.vendor.discovery = () => ({ end_session_endpoint: `${auth0.base}/oidc/logout` });
    onTestFinished(() => Object.assign(auth0.vendor, { discovery }));
    const newer = await planSite();
    await newer.start({ providers: { auth0: providers.auth0 }, routes: [] });
    const { next } = await (await newer.signIn('auth0')).go('/bff/logout', { follow: false });
    expect(next).toContain(`${auth0.base}/oidc/logout?client_id=shop&post_logout_redirect_uri=`);
  });
});

it.each([['admin'], [['user', 'admin']]])('duende: the role %j counts, from userinfo', async (role) => {
  Object.assign(duende.user, { role, name: 'Alice' });
  const browser = await signIn('duende');
  expect([await browser.status('/admin'), await browser.shown('name')]).toEqual([200, ['Alice']]);
});

it.each([
  ['duende', 'a reference token with a list of scopes'],
  ['openiddict', 'an encrypted token from an issuer that has gained a slash'],
  ['okta', 'a token with scp'],
])('%s: a bearer route takes %s', async (name) => {
  const token = await (await signIn(name)).token('/api');
  expect(await visitor().status(`/bearer/${name}`, bearing(token))).toBe(200);
  await refused(visitor(), `/bearer/${name}`, 401, 'unauthenticated', bearing(`${token.slice(0, -4)}AAAA`));
});

describe('okta', () => {
  it('takes assertions that name the endpoint called, and without the preset none', async () => {
    await logOut(await signIn('okta-key'));
    await pollUntil('the revocation', () => okta.callsTo('revoke')[0]?.status);
    const authenticated = okta.calls.filter(({ params }) => params.client_assertion);
    expect(authenticated.map(({ endpoint, status }) => `${endpoint} ${status}`)).toEqual([
      'par 201',
      'token 200',
      'revoke 200',
    ]);
    await expectNoSignIn('okta-key-plain', 502, 'invalid_client');
    await signIn('okta-token-aud');
  });
});

describe('google', () => {
  it('keeps the user’s other device signed in at logout, which revoking would not', async () => {
    const phone = await signIn('google');
    await logOut(await signIn('google'));
    pass(EXPIRED);
    expect([await phone.status('/api'), google.callsTo('revoke')]).toEqual([200, []]);
  });

  it.each([undefined, 'elsewhere.example'])('refuses an account whose hd is %s', async (hd) => {
    google.user.hd = hd;
    await expectNoSignIn('google', 403, 'hd claim');
  });

  it.each([
    ['google', 'select_account', 'select_account consent'],
    ['google', 'none', 'none'],
    ['google-quiet', '', undefined],
  ])('%s with prompt=%s sends the prompt %s', async (name, prompt, sent) => {
    await signIn(name, { query: { prompt } });
    expect([google.grants.at(-1).prompt, google.grants.at(-1).access_type]).toEqual([sent, 'offline']);
  });
});

describe('cognito', () => {
  it('refuses the standard logout that it would get without the preset', async () => {
    expect((await logOut(await signIn('cognito-plain'))).status).toBe(400);
  });

  it('has bearer tokens judged by client_id and token_use', async () => {
    cognito.user['cognito:groups'] = ['admin'];
    const token = await (await signIn('cognito')).token('/api');
    expect(await visitor().status('/bearer/cognito', bearing(token))).toBe(200);
    await refused(visitor(), '/bearer/cognito-plain', 401, 'unauthenticated', bearing(token));
    const others = [{ client_id: 'another' }, { token_use: 'id' }].map((change) =>
      cognito.sign({ ...decodeJwt(token), ...change }),
    );
    for (const other of [cognito.callsTo('token')[0].answer.id_token, ...(await Promise.all(others))]) {
      await refused(visitor(), '/bearer/cognito', 401, 'unauthenticated', bearing(other));
    }
  });
});

describe('backchannelUrl', () => {
  it.each([
    ['has fixed public URLs', 'fixed', '127.0.0.1'],
    ['builds its endpoints from Host', 'host-endpoints', '127.0.0.1'],
    ['builds even its issuer from Host', 'host-issuer', 'id.localhost'],
  ])('reaches a provider that %s, and sends the browser to the public address', async (_what, name, host) => {
    const standIn = CONTAINERS[name];
    const browser = visitor().route(PUBLIC, standIn.port);
    const pages = [await browser.login(name)];
    pass(EXPIRED);
    expect(await browser.status('/api')).toBe(200);
    pages.push(await logOut(browser));
    expect(pages.map(({ hops }) => hops[1].url.split('?')[0])).toEqual([
      `${PUBLIC}/realms/shop/authorize`,
      `${PUBLIC}/realms/shop/logout`,
    ]);
    await pollUntil('the revocation', () => standIn.callsTo('revoke')[0]?.status === 200);
    expect(standIn.callsTo('token')[1].request.headers).toMatchObject({
      host: expect.stringContaining(host),
      'x-forwarded-host': new URL(PUBLIC).host,
    });
  });

  it('says what to do about a provider that insists on its internal name', async () => {
    expect((await visitor().login('misnamed')).status).toBe(503);
    expect(JSON.stringify(logs)).toContain(
      `calls itself ${misnamed.issuer}, but issuer is ${PUBLIC}/realms/shop; set the provider's public URL`,
    );
  });
});
