import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { decodeProtectedHeader, jwtVerify, SignJWT } from 'jose';
import { describe, expect, it } from 'vitest';
import { createVerifier } from '../../src/service/index.js';
import { atEnd } from '../support/gateway.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';
import { runCheck } from './run-check.js';
import { createKey, planSite } from './site.js';
import { CLIENT, refuse, startStandIn } from './stand-in.js';

const site = await planSite();
const { upstream, signIn, refused, visitor } = site;
const BASIC = `Basic ${btoa('shop:a-secret')}`;
const BOTH = ['client_secret_basic', 'client_secret_post'];
const ROLES = 'urn:zitadel:iam:org:project:roles';
const key = createKey('ed25519');
const assertionFile = join(tempFolder({ token: 'first-assertion\n' }), 'token');
const withPar = ({ base }) => ({ pushed_authorization_request_endpoint: `${base}/par` });

const standIns = {
  basic: await startStandIn('', (self) => ({
    discovery: () => ({
      ...withPar(self),
      token_endpoint_auth_methods_supported: BOTH,
      revocation_endpoint_auth_methods_supported: ['client_secret_basic'],
    }),
    authenticate: ({ request }) => request.headers.authorization === BASIC || refuse('invalid_client'),
  })),
  rotated: await startStandIn('', () => ({})),
  typed: await startStandIn('', () => ({
    discovery: () => ({ token_endpoint_auth_signing_alg_values_supported: ['EdDSA'] }),
    authenticate: ({ params }) =>
      jwtVerify(params.client_assertion, key.publicKey, {
        typ: 'client-authentication+jwt',
        algorithms: ['EdDSA'],
      }).catch(() => refuse('invalid_client')),
  })),
  workload: await startStandIn('', () => ({ authenticate() {} })),
  policy: await startStandIn('/tenant', (self) => ({
    discovery: ({ url }) => (url.includes('/policy/') ? { token_endpoint: `${self.base}/gone` } : refuse('not_here')),
  })),
  bent: await startStandIn('', () => ({ reply: () => ({ token_type: 'BearerToken' }) })),
  zitadel: await startStandIn('', () => ({ idToken: () => ({ aud: ['project', 'shop'], azp: 'shop' }) })),
  unpushable: await startStandIn('', (self) => ({
    discovery: () => withPar(self),
    authenticate: ({ endpoint, params }) =>
      (endpoint === 'token' && params.client_secret === CLIENT.clientSecret) || refuse('invalid_client'),
  })),
};
const { basic, rotated, typed, workload, policy, bent, zitadel } = standIns;

const mover = await startUpstream({
  handler({ url }, response) {
    const document = { issuer: `${mover.url}/near`, ...bent.endpointsAt(bent.base) };
    const location = { near: '/new', far: `${upstream.url}/new`, loop: url }[url.split('/')[1]];
    if (location) response.writeHead(301, { location }).end();
    else response.end(JSON.stringify(document));
  },
});
atEnd(mover.stop);

const discoveryUrl = `${policy.base}/policy/.well-known/openid-configuration?p=one`;
const SETTINGS = {
  typed: { clientSecret: undefined, privateKey: key.file },
  workload: { clientSecret: undefined, clientAssertionFile: assertionFile },
  policy: { discoveryUrl, endpoints: { token: `${policy.base}/token?p=one` } },
  zitadel: { preset: 'zitadel', require: { roles: 'admin' } },
};
const providers = {
  ...Object.fromEntries(
    Object.entries(standIns).map(([name, { issuer }]) => [name, { ...CLIENT, issuer, ...SETTINGS[name] }]),
  ),
  fixed: { ...CLIENT, issuer: basic.issuer, clientAuth: 'post' },
  impostor: { ...CLIENT, issuer: bent.issuer, discoveryUrl },
  ...Object.fromEntries(['near', 'far', 'loop'].map((name) => [name, { ...CLIENT, issuer: `${mover.url}/${name}` }])),
};
const { logs } = await site.start({ providers, routes: [{ path: '/api', api: upstream.url, provider: 'any' }] });
const refresh = (browser) => browser.status('/bff/refresh', { method: 'POST' });

async function expectNoSignIn(provider, status, cause) {
  const browser = visitor();
  const page = await browser.login(provider);
  expect(page.status).toBe(status);
  await refused(browser, '/api', 401, 'unauthenticated');
  expect(JSON.stringify(logs)).toMatch(cause);
  return page;
}

describe('client authentication', () => {
  it("finds the form that each endpoint takes, keeps it, and follows an endpoint's own list", async () => {
    const browser = await signIn('basic');
    await refresh(browser);
    await browser.get('/bff/logout');
    const statuses = (endpoint) => basic.callsTo(endpoint).map(({ status }) => status);
    await expect.poll(() => statuses('revoke')).toEqual([200]);
    await signIn('basic');
    expect([statuses('par'), statuses('token')]).toEqual([
      [400, 201, 201],
      [400, 200, 200, 200],
    ]);
  });

  it('keeps to clientAuth', () => expectNoSignIn('fixed', 502, 'invalid_client'));

  it('ends no session over what a provider says to the second form', async () => {
    const browser = await signIn('rotated');
    rotated.vendor.authenticate = ({ params }) => refuse(params.client_id ? 'invalid_client' : 'invalid_request');
    const reply = await browser.get('/bff/refresh', { method: 'POST' });
    expect([reply.status, reply.text]).toEqual([502, expect.stringContaining('invalid_client')]);
    expect(await browser.status('/api')).toBe(200);
  });

  it('types its assertion for a server that demands that, and says EdDSA where discovery does', async () => {
    expect(await refresh(await signIn('typed'))).toBe(200);
    const types = typed.callsTo('token').map(({ params }) => decodeProtectedHeader(params.client_assertion).typ);
    expect(types).toEqual([undefined, 'client-authentication+jwt', 'client-authentication+jwt']);
  });

  it('reads clientAssertionFile for each request', async () => {
    const browser = await signIn('workload');
    writeFileSync(assertionFile, 'second-assertion');
    await refresh(browser);
    expect(workload.callsTo('token').map(({ params }) => params)).toMatchObject([
      {
        client_id: 'shop',
        client_assertion: 'first-assertion',
        client_assertion_type: expect.stringMatching(/jwt-bearer$/),
      },
      { client_assertion: 'second-assertion' },
    ]);
    writeFileSync(assertionFile, '');
    await expectNoSignIn('workload', 502, /clientAssertionFile: \S+ is empty/);
    expect(JSON.stringify(logs)).not.toContain('-assertion');
  });
});

describe('discovery', () => {
  it('is read from discoveryUrl, under endpoints', async () => {
    await signIn('policy');
    expect(policy.callsTo('token')[0].params.p).toBe('one');
  });

  it('must still name the issuer, and a mismatch is not called an outage', async () => {
    expect((await expectNoSignIn('impostor', 503, 'calls itself')).text).toContain('settings do not match');
  });

  it('follows a redirect on its own origin', async () => {
    expect((await visitor().get('/bff/login?provider=near')).headers.location).toContain(`${bent.base}/authorize`);
  });

  it.each(['far', 'loop'])('does not follow the redirect of %s', async (name) => {
    await expectNoSignIn(name, 503, new RegExp(`${name}/\\S+ answered with status 301, a redirect`));
    expect(upstream.requests.filter(({ url }) => url === '/new')).toEqual([]);
  });

  it('works the same way in a service', async () => {
    const verify = async (options, signer) => {
      const token = await signer.sign({ iss: options.issuer, sub: 'job', aud: 'api', scope: 'read' });
      return createVerifier({ ...options, audience: 'api', onRefusal() {} }).verify({
        authorization: `Bearer ${token}`,
      });
    };
    expect((await verify({ issuer: `${mover.url}/near` }, bent)).sub).toBe('job');
    expect((await verify({ issuer: policy.issuer, discoveryUrl }, policy)).sub).toBe('job');
    await expect(verify({ issuer: `${mover.url}/far` }, bent)).rejects.toMatchObject({ status: 503 });
    expect(upstream.requests.filter(({ url }) => url === '/new')).toEqual([]);
  });
});

describe('a token reply', () => {
  it('with the type BearerToken gives a bearer token', async () => {
    expect((await (await signIn('bent')).get('/api')).json().headers.authorization).toMatch(/^Bearer \S+$/);
  });

  it('with an HS256 ID token is refused with the cure, before any key is asked for', async () => {
    const token = await new SignJWT({}).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(CLIENT.clientSecret));
    bent.vendor.reply = () => ({ id_token: token });
    await expectNoSignIn('bent', 400, /HS256.*give the client a signing key/);
  });
});

describe('roles as an object', () => {
  it.each([[{ admin: { 1001: 'example.com' } }], [[{ admin: { 1001: 'example.com' } }]]])(
    '%j has its keys as roles',
    async (roles) => {
      zitadel.user = { sub: 'alice', [ROLES]: roles };
      expect(await (await signIn('zitadel')).shown('roles')).toEqual(['admin']);
    },
  );

  it.each([{ viewer: { admin: 'admin' } }, { admin: false }, { admin: {} }, { admin: null }])(
    '%j makes no admin',
    async (roles) => {
      zitadel.user = { sub: 'mallory', [ROLES]: roles };
      await expectNoSignIn('zitadel', 403, 'holds none of admin');
    },
  );
});

it('coatcheck check says what is true', async () => {
  const { section } = await runCheck({
    basic: providers.basic,
    unpushable: providers.unpushable,
    policy: { ...CLIENT, issuer: `${policy.base}/policy` },
    consent: {
      ...providers.basic,
      authorizeParams: { prompt: 'consent' },
      logoutUrl: '{issuer}/out?to={publicUrl}/bye',
    },
  });
  expect(section('Provider basic')).toMatch(/ok +It accepts the client's secret.*unknown .*without prompt=consent/s);
  expect(section('Provider consent')).toMatch(/ok +A refresh token is to be expected/);
  expect(section('Provider unpushable')).toMatch(/failed .*PAR endpoint.*\n.*par to false/);
  expect(section('Provider policy')).toContain(`providers.policy.discoveryUrl to ${discoveryUrl.split('?')[0]}`);
  expect(section('URLs to register at consent')).toMatch(/Post-logout redirect URI +http:\/\/localhost:8080\/bye\n/);
});
