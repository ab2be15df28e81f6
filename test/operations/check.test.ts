import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { createCa } from '../support/certificates.js';
import { atEnd, SESSION_KEY } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { runCli } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { CLIENT_SECRET, gatewayClient, startTestProvider } from '../support/provider.js';
import { startRedis } from '../support/redis.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';

const PUBLIC_URL = 'http://localhost:8080';
const WRONG_SECRET = 'a-wrong-secret-that-must-not-be-printed';

const clients = [
  gatewayClient({ id: 'moved', secret: CLIENT_SECRET, publicUrl: 'http://localhost:8081' }),
  gatewayClient({ id: 'aimless', secret: CLIENT_SECRET, publicUrl: PUBLIC_URL, callbackPath: '/aimless' }),
];
const [provider, upstream] = await Promise.all([
  startTestProvider({ publicUrl: PUBLIC_URL, clients }),
  startUpstream(),
]);
atEnd(() => Promise.all([provider.close(), upstream.stop()]));

async function check(config, { args = [], files = {} } = {}) {
  const settings = { publicUrl: PUBLIC_URL, providers: { main: provider.config }, ...config };
  const cwd = tempFolder({ 'coatcheck.yaml': JSON.stringify(settings), ...files });
  const result = await runCli(['check', ...args], { cwd });
  const section = (title) => result.stdout.split('\n\n').find((text) => text.startsWith(`${title}\n`));
  return { ...result, section, cwd };
}

test('a sound set-up passes, gets the URLs to register, and is left as it was', async () => {
  const routes = [{ path: '/api', api: upstream.url, healthCheck: { path: '/up' } }];
  const { status, stdout, stderr, cwd } = await check({ routes });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toMatch(/ok +It accepts the client's secret/);
  expect(stdout).toMatch(/ok +It knows the redirect URI/);
  expect(stdout).toMatch(/unknown +Whether a refresh token comes.*prompt=consent/);
  expect(stdout).toMatch(/unknown +Not tried: whether the provider knows the logout URLs/);
  expect(stdout).toMatch(/Redirect URI +http:\/\/localhost:8080\/signin-oidc\n/);
  expect(stdout).toContain('0 failed, 0 warnings, 2 not determined.');
  expect(upstream.requests.map(({ url }) => url)).toEqual(['/up']);
  expect(readdirSync(cwd)).toEqual(['coatcheck.yaml']);
  expect(provider.issued).toEqual([]);
});

/** A provider's front that answers by script, for habits that the real one does not have. */
async function startScripted({ discovery = {}, drift = 0, token, authorize, tls }) {
  const server = await startUpstream({
    tls,
    handler(request, response) {
      const send = (status, body) => response.writeHead(status, { 'content-type': 'application/json' }).end(body);
      response.setHeader('date', new Date(Date.now() + drift * 1000).toUTCString());
      if (request.url.startsWith('/auth')) return send(...(authorize ?? [200, 'a sign-in form']));
      if (request.url === '/token') return send(400, JSON.stringify({ error: token?.(request) ?? 'invalid_grant' }));
      const endpoints = { authorization_endpoint: `${server.url}/auth`, token_endpoint: `${server.url}/token` };
      send(200, JSON.stringify({ issuer: server.url, ...endpoints, jwks_uri: provider.urlOf('jwks'), ...discovery }));
    },
  });
  atEnd(server.stop);
  return { issuer: server.url };
}

describeWith('openssl', 'the usual mistakes, each named with its cure', () => {
  let report: Awaited<ReturnType<typeof check>>;

  beforeAll(async () => {
    const ca = createCa();
    const tls = ca.issueServer();
    const secure = await startUpstream({ tls });
    const sick = await startUpstream({ handler: (_request, response) => response.writeHead(503).end() });
    atEnd(() => Promise.all([secure.stop(), sick.stop()]));
    const nowhere = `http://127.0.0.1:${await freePort()}`;
    const basic = `Basic ${btoa(`gateway:${CLIENT_SECRET}`)}`;
    const mistakes = {
      slash: { issuer: `${provider.issuer}/` },
      host: { issuer: provider.issuer.replace('127.0.0.1', 'localhost') },
      realm: { issuer: `${provider.issuer}/nothing` },
      down: { issuer: nowhere },
      secret: { clientSecret: WRONG_SECRET },
      pushed: { clientId: 'moved' },
      direct: { clientId: 'moved', par: false },
      aimless: { callbackPath: '/aimless', clientId: 'aimless', authorizeParams: { resource: 'no URL' } },
      online: { scopes: 'openid profile' },
      untrusted: await startScripted({ tls }),
      trusted: { ...(await startScripted({ tls })), ca: ca.certFile },
      ahead: await startScripted({ drift: 300 }),
      behind: await startScripted({ drift: -45 }),
      silent: await startScripted({}),
      grantless: await startScripted({ discovery: { grant_types_supported: ['authorization_code'] } }),
      basic: {
        ...(await startScripted({
          token: ({ headers }) => (headers.authorization === basic ? undefined : 'invalid_client'),
        })),
        clientAuth: 'post',
      },
      page: await startScripted({ authorize: [400, '<p>Invalid parameter: redirect_uri</p>'] }),
      echo: await startScripted({ authorize: [400, '<a href="?redirect_uri=x&a=b">invalid</a>'] }),
      hostile: await startScripted({ discovery: { issuer: 'a\u001b[2J\n  ok       forged' } }),
    };
    const open = { auth: 'none' };
    report = await check(
      {
        providers: Object.fromEntries(
          Object.entries(mistakes).map(([name, keys]) => [name, { ...provider.config, ...keys }]),
        ),
        session: { store: 'damaged' },
        routes: [
          { path: '/down', api: nowhere, ...open },
          { path: '/untrusted', api: secure.url, ...open },
          { path: '/trusted', api: secure.url, tls: { ca: ca.certFile }, ...open },
          { path: '/misnamed', api: secure.url, tls: { ca: ca.certFile, serverName: 'other.localhost' }, ...open },
          { path: '/plain', api: upstream.url.replace('http', 'https'), ...open },
          { path: '/sick', api: sick.url, healthCheck: { path: '/up', timeout: '10s' }, ...open },
        ],
      },
      { files: { 'damaged/data.mdb': 'not a database' } },
    );
  });

  test.each([
    ['an issuer that differs by a slash', 'slash', /warning .*by a final slash.*\n +Set \S+issuer to http:\S+\d\n/],
    [
      'an issuer that differs by its host',
      'host',
      /failed .*calls itself http:\/\/127.*\n +Set \S+issuer to http:\/\/127.*backchannelUrl/,
    ],
    ['an issuer with a wrong path', 'realm', /failed .*status 404\n.*realm or tenant/],
    ['a provider that is down', 'down', /failed .*ECONNREFUSED.*\n +Nothing listens there.*\n +unknown .*not tried/],
    [
      'a refused secret',
      'secret',
      /failed .*refuses the client's secret.*invalid_client.*\n +Copy providers.secret.clientId and clientSecret/,
    ],
    ['a secret that is wanted in another way', 'basic', /failed .*\n.*Set providers.basic.clientAuth to basic\./],
    [
      'an unregistered redirect URI, pushed',
      'pushed',
      /failed .*redirect URI.\n +Register exactly \S+signin-oidc-pushed for the client moved/,
    ],
    [
      'an unregistered redirect URI, not pushed',
      'direct',
      /failed .*redirect URI.\n +Register exactly \S+signin-oidc-direct/,
    ],
    ['an unregistered redirect URI, told by a page', 'page', /failed .*does not know the redirect URI/],
    [
      'scopes that bring no refresh token',
      'online',
      /warning +No refresh token .*\n +Add offline_access to providers.online.scopes/,
    ],
    [
      'a provider with no refresh grant',
      'grantless',
      /warning +No refresh token .*refresh_token grant.*\n +Turn that grant on/,
    ],
    ['a clock that is far ahead', 'ahead', /failed .*clock is about \d+ s ahead.*\n +Synchronize/],
    ['a clock that is a little behind', 'behind', /warning .*clock is about \d+ s behind.*\n +Synchronize/],
    ['an untrusted certificate', 'untrusted', /failed .*certificate.*\n.*not trusted. Set providers.untrusted.ca/],
    ['a parameter that the provider refuses', 'aimless', /failed .*refuses the sign-in request.*\n.*authorizeParams/],
    ['the same certificate with its CA', 'trusted', /ok +Discovery works/],
    ['what a provider does not reveal', 'silent', /unknown .*secret.*unknown .*redirect URI.*unknown .*refresh token/s],
    ['an error page that only repeats the request', 'echo', /unknown .*whether it knows the redirect URI/],
  ])('%s', (_what, name, advice) => {
    expect(report.section(`Provider ${name}`)).toMatch(advice);
  });

  test.each([
    ['an unreachable upstream', /failed .*\/down, cannot be reached.*\n +Nothing listens there.*routes\[0\].api/],
    ["an upstream's untrusted certificate", /failed .*\/untrusted, .*\n.*Set routes\[1\].tls.ca.*\n +ok .*\/trusted/],
    ['a certificate for another name', /failed .*\/misnamed, .*\n +The certificate is for another name/],
    ['https to a plain port', /failed .*\/plain, .*\n +That port does not speak TLS/],
    ['a failing health check', /failed .*\/sick, fails its health check: \/up answered 503\n.*healthCheck.path/],
  ])('%s', (_what, advice) => {
    expect(report.section('Upstreams')).toMatch(advice);
  });

  test('a damaged store, which stays untouched', () => {
    expect(report.section('Session store')).toMatch(/failed .*is damaged; restore it/);
    expect(readdirSync(join(report.cwd, 'damaged'))).toEqual(['data.mdb']);
    expect(readFileSync(join(report.cwd, 'damaged/data.mdb'), 'utf8')).toBe('not a database');
  });

  test('a failed try exits with 1, prints no secret, and quotes other servers as text', () => {
    expect(report.status).toBe(1);
    expect(provider.leaksIn(report.output)).toEqual([]);
    expect(report.output).not.toContain(WRONG_SECRET);
    expect(report.section('Provider hostile')).toContain('a\\u001b[2J\\u000a  ok');
    expect(report.output).not.toContain('\u001b');
  });
});

describeWith('openssl', '--offline', () => {
  let report: Awaited<ReturnType<typeof check>>;

  beforeAll(async () => {
    provider.calls.length = 0;
    const { certFile, keyFile } = createCa().issueServer();
    const { config } = provider;
    report = await check(
      {
        publicUrl: 'https://app.shop.localhost',
        tls: { cert: certFile, key: keyFile },
        allowedOrigins: ['https://admin.shop.localhost', 'https://other.localhost'],
        forwardAuth: { listen: '0.0.0.0:4180' },
        providers: {
          bare: { ...config, preset: 'auth0' },
          aimed: { ...config, preset: 'auth0', authorizeParams: { audience: 'orders' } },
          anyone: { ...config, preset: 'google' },
          staff: { ...config, preset: 'google', require: { claims: { hd: 'example.com' } } },
        },
        routes: [
          { path: '/api', api: upstream.url, provider: 'any' },
          { path: '/empty', app: 'empty' },
          { path: '/built', app: 'built' },
        ],
      },
      { args: ['--offline'], files: { 'empty/main.js': '', 'built/index.html': '' } },
    );
  });

  test.each([
    [
      'Auth0 without an audience',
      /warning +providers.bare: without an audience.*\n +Set providers.bare.authorizeParams.audience/,
    ],
    ['Google open to all', /warning +providers.anyone: any Google account.*\n.*providers.anyone.require.claims.hd/],
    ['a folder without index.html', /warning +The route \/empty .*no index.html.*\n +Build the app/],
    ['an origin on another site', /warning +allowedOrigins: https:\/\/other.localhost .*\n.*under one domain/],
    ['a certificate for another host', /warning +tls.cert is not for app.shop.localhost/],
    ['a certificate near its end', /warning +tls.cert is valid only until .*\n +Renew it/],
    ['a proxy that is not trusted', /warning .*share one rate limit.\n +Set trustedProxies/],
    ['forward-auth off loopback', /warning +forwardAuth.listen .*replies hold tokens/],
  ])('it warns of %s', (_what, advice) => {
    expect(report.stdout).toMatch(advice);
  });

  test('it warns of nothing else, exits with 0, asks nobody and says so', () => {
    expect(report.stdout).toContain('0 failed, 8 warnings');
    expect(report.stdout).toMatch(/unknown +--offline: .*not tried/);
    expect(report.status).toBe(0);
    expect(provider.calls).toEqual([]);
  });
});

describe.concurrent('a bad config exits with 2', () => {
  test.for([
    ['an unknown key', { worker: 2 }, 'coatcheck.yaml:1: worker: is not a known key; did you mean workers?'],
    [
      'a file that serve would refuse',
      { publicUrl: 'https://localhost', tls: { cert: 'a', key: 'a' } },
      'must be a PEM',
    ],
  ])('%s', async ([, config, advice], { expect }) => {
    const result = await check(config, { files: { a: 'no PEM' } });
    expect(result).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(advice) });
  });
});

describeWith('redis-server', 'Redis', () => {
  const PASSWORD = 'the-password-of-redis';
  let redis: Awaited<ReturnType<typeof startRedis>>;
  const checkStore = (store) => check({ session: { store, keys: SESSION_KEY } });

  beforeAll(async () => {
    const settings = ['maxmemory-policy volatile-lru', 'user reader on >reader-password ~* &* +@all -@scripting'];
    redis = await startRedis({ password: PASSWORD, settings });
  });

  test.concurrent('an eviction policy that drops sessions is a warning, and nothing is left behind', async () => {
    const { status, section, output } = await checkStore(redis.url);
    expect(section('Session store')).toMatch(/ok .*answers.*\n +warning .*volatile-lru drops sessions.*\n.*noeviction/);
    expect(status).toBe(0);
    expect(output).not.toContain(PASSWORD);
    expect(await redis.command('DBSIZE')).toBe(0);
  });

  test.concurrent.for([
    ['a wrong password', `:${WRONG_SECRET}`, /failed .*WRONGPASS.*\n +Check the user name and password/],
    ['a user who may run no scripts', 'reader:reader-password', /failed .*EVAL, EVALSHA: NOPERM.*\n +.*ACL SETUSER/],
  ])('%s fails', async ([, credentials, advice], { expect }) => {
    const { status, section, output } = await checkStore(`redis://${credentials}@127.0.0.1:${redis.port}`);
    expect(section('Session store')).toMatch(advice);
    expect(status).toBe(1);
    expect(output).not.toContain(credentials.split(':')[1]);
  });
});
