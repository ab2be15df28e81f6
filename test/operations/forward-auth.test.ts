import { decodeJwt } from 'jose';
import { describe, expect, test } from 'vitest';
import { startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { sendRaw } from '../support/raw.js';

const stack = await startStack({
  config: async ({ upstream: { url: api } }) => ({
    forwardAuth: { listen: await freePort() },
    routes: [
      { path: '/api', api, csrf: 'header', claimHeaders: { 'X-User': 'sub', 'X-Roles': 'roles', Remote_User: 'sub' } },
      { path: '/api', host: 'partner.localhost', api, auth: 'bearer', bearer: { audience: 'api' } },
      { path: '/admin', api, require: { roles: 'admin' } },
      { path: '/strong', api, require: { acr: 'mfa' } },
      { path: '/prices', api, methods: 'GET', auth: 'none' },
      { path: '/shop.Orders', grpc: api },
      { path: '/account', app: api, auth: 'session' },
    ],
  }),
});
const { url, provider, upstream } = stack;
const [alice, bob, nobody] = [await stack.signIn(), await stack.signIn({ user: 'bob' }), stack.visitor()];

/** Asks as a proxy does: a GET with the client's headers, and the three that name its request. */
function ask(browser, request, headers = {}, at = '/bff/auth') {
  const [method, uri] = request.split(' ');
  const named = { 'x-forwarded-method': method, 'x-forwarded-host': new URL(url).host, 'x-forwarded-uri': uri };
  const fromPage = { 'sec-fetch-site': undefined };
  return browser.call(url + at, { via: stack.forwardAuthPort, headers: { ...named, ...fromPage, ...headers } });
}

test("a yes holds the token, the claims and the app's own cookies, and the gateway calls no upstream", async () => {
  const cookie = `theme=dark; ${alice.cookieHeader(url)}; lang=de`;
  const { status, headers } = await ask(alice, 'POST /api/orders?q=1', { cookie, 'x-user': 'root' });
  expect(status).toBe(200);
  expect(headers).toMatchObject({ cookie: 'theme=dark; lang=de', 'x-user': 'alice', 'x-roles': 'admin,user' });
  expect(headers['cache-control']).toBe('no-store');
  expect(decodeJwt(headers.authorization.slice('Bearer '.length)).sub).toBe('alice');
  expect(upstream.requests).toEqual([]);
});

test("on a public route every managed header is there and empty, so that the client's own is overwritten", async () => {
  const { status, headers } = await ask(alice, 'GET /prices', { authorization: 'Bearer own', 'x-user': 'root' });
  expect(status).toBe(200);
  const names = ['cookie', 'authorization', 'dpop', 'x-xsrf-token', 'x-user', 'x-roles', 'x-http-method-override'];
  expect(headers).toMatchObject(Object.fromEntries(names.map((name) => [name, ''])));
});

test('the host picks the route, and a bearer caller keeps its token', async () => {
  const authorization = `Bearer ${await provider.accessToken()}`;
  const host = { 'x-forwarded-host': 'Partner.localhost:8443' };
  expect((await ask(nobody, 'GET /api', { ...host, authorization })).headers.authorization).toBe(authorization);
  expect(await ask(alice, 'GET /api', host)).toMatchObject({ status: 401, headers: { 'www-authenticate': 'Bearer' } });
});

describe('what the proxy refuses is refused here, with the same code', () => {
  const noProof = { 'x-csrf': undefined, 'sec-fetch-site': undefined };
  test.each([
    ['no session', nobody, 'GET /api', {}, 401, 'unauthenticated'],
    ['a weak sign-in', alice, 'GET /strong', {}, 401, 'step_up_required'],
    ['no CSRF proof', alice, 'POST /api', noProof, 403, 'csrf'],
    [
      'a POST with the proof of a GET',
      alice,
      'POST /api',
      { ...noProof, 'sec-fetch-site': 'same-origin' },
      403,
      'csrf',
    ],
    ['another origin', alice, 'GET /api', { origin: 'http://other.localhost' }, 403, 'csrf'],
    ['a missing role', bob, 'GET /admin', {}, 403, 'forbidden'],
    ['a dot segment', nobody, 'GET /prices/%2e%2e/admin', {}, 403, 'bad_request'],
    ['another letter case', bob, 'GET /ADMIN', {}, 403, 'bad_request'],
    ['a method that is not listed', nobody, 'DELETE /prices', {}, 403, 'method_not_allowed'],
    ['no route', alice, 'GET /nothing', {}, 403, 'not_found'],
  ])('%s', async (_what, browser, request, headers, status, code) => {
    const [method, path] = request.split(' ');
    expect((await browser.call(url + path, { method, headers })).json().code).toBe(code);
    const reply = await ask(browser, request, headers);
    expect([reply.status, reply.json().code, reply.headers.authorization]).toEqual([status, code, undefined]);
    expect(upstream.requests).toEqual([]);
  });
});

describe('by default, a POST with no CSRF header', () => {
  const FORM = 'application/x-www-form-urlencoded';
  test.each([
    ['a script of the app', 'same-origin cors empty', 'application/json', url, 200],
    ["an old browser's script", '', 'application/json', url, 200],
    ['a form', 'same-origin navigate document', FORM, url, 403],
    ["an old browser's form", '', FORM, url, 403],
    ['a ping', 'same-origin no-cors empty', 'text/ping', url, 403],
    ['a sibling site', 'same-site no-cors empty', 'text/plain', 'http://other.localhost', 403],
    ['another host of ours', '', 'application/json', url.replace('//', '//partner.'), 403],
  ])('from %s', async (_what, metadata, type, origin, status) => {
    const [site, mode, dest] = metadata ? metadata.split(' ') : [];
    const reply = await ask(alice, 'POST /admin', {
      'x-csrf': undefined,
      'sec-fetch-site': site,
      'sec-fetch-mode': mode,
      'sec-fetch-dest': dest,
      'content-type': type,
      origin,
    });
    expect([reply.status, 'authorization' in reply.headers]).toEqual([status, status === 200]);
    if (status === 403) expect(reply.text).toMatch(/needs the header X-CSRF|neither/);
  });
});

test.each(['grpc', 'grpc+proto', 'grpc-web', 'grpc-web-text'])(
  'a refusal of application/%s is no 2xx',
  async (type) => {
    const headers = { 'content-type': `application/${type}` };
    expect((await ask(nobody, 'POST /shop.Orders/List', headers)).status).toBe(401);
    const elsewhere = await nobody.call(`${url}/other`, { via: stack.forwardAuthPort, method: 'POST', headers });
    expect(elsewhere.status).toBe(404);
  },
);

test.each([
  ['GET', { 'sec-websocket-key': 'a' }],
  ['CONNECT', { 'sec-websocket-version': '13' }],
])('a WebSocket handshake by %s needs our Origin and nothing else', async (method, headers) => {
  expect((await ask(alice, `${method} /api/live`, { ...headers, 'x-csrf': undefined, origin: url })).status).toBe(200);
  expect((await ask(alice, `${method} /account/live`, { ...headers, origin: 'http://other.localhost' })).status).toBe(
    403,
  );
});

test('a refused page visit gets 401 with a page that moves on: to sign-in, or round again for a Strict cookie', async () => {
  const visit = { 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'document' };
  const typed = await ask(nobody, 'GET /account?tab=1', visit);
  expect(typed.status).toBe(401);
  expect(typed.text).toContain(`0;url=${url}/bff/login?returnUrl=${encodeURIComponent(`${url}/account?tab=1`)}`);
  const linked = await ask(nobody, 'GET /account', { ...visit, 'sec-fetch-site': 'cross-site' });
  expect([linked.status, linked.text]).toEqual([401, expect.stringContaining(`0;url=${url}/account"`)]);
});

test.each([
  ['no method', 'GET /api', { 'x-forwarded-method': undefined }, 'must set'],
  ['no host', 'GET /api', { 'x-forwarded-host': undefined }, 'must set'],
  ['no URI', 'GET /api', { 'x-forwarded-uri': undefined }, 'must set'],
  ['two hosts', 'GET /api', { 'x-forwarded-host': ['localhost', 'partner.localhost'] }, 'each once'],
  ['two URIs', 'GET /api', { 'x-forwarded-uri': ['/prices/', '/admin'] }, 'must be a path'],
  ['another spelling of a claim header', 'GET /prices', { x_user: 'root' }, 'x_user could be read as'],
  ['the usual spelling of an unusual one', 'GET /api', { 'remote-user': 'root' }, 'remote-user could be read as'],
  ["one of the gateway's own paths", 'GET /signin-oidc', {}, 'send it to the public listener'],
])('a question with %s gets 403 and the cause', async (_what, request, headers, cause) => {
  expect((await ask(alice, request, headers)).json()).toMatchObject({
    status: 403,
    detail: expect.stringContaining(cause),
  });
});

test('other headers with an underscore are no obstacle', async () => {
  expect((await ask(alice, 'GET /api', { app_version: '2' })).status).toBe(200);
});

test('/bff/refusal repeats a refusal, and never gives a yes', async () => {
  expect((await ask(nobody, 'GET /api', {}, '/bff/refusal')).json()).toMatchObject({
    status: 401,
    loginUrl: '/bff/login',
  });
  const reply = await ask(alice, 'GET /api', {}, '/bff/refusal');
  expect(reply.status).toBe(403);
  expect(provider.leaksIn(JSON.stringify(reply))).toEqual([]);
});

test('an expired token is refreshed, and an outage is a 503 that signs nobody out', async () => {
  provider.rewrite('token', (json) => ({ ...json, expires_in: 0.001 }), { times: 1 });
  const carol = await stack.signIn({ user: 'carol' });
  const heal = provider.fail('token', { status: 503 });
  expect(await ask(carol, 'GET /api')).toMatchObject({ status: 503, headers: { 'retry-after': expect.any(String) } });
  heal();
  await expect.poll(async () => (await ask(carol, 'GET /api')).status).toBe(200);
  const { headers } = await ask(carol, 'GET /api');
  expect(headers.authorization).toBe(`Bearer ${provider.refreshes().at(-1).response.access_token}`);
});

test('the public listener never answers the question, and this one serves nothing else', async () => {
  const named = `x-forwarded-method: GET\r\nx-forwarded-host: localhost\r\nx-forwarded-uri: /api\r\nx-csrf: 1`;
  const get = (port, path) =>
    sendRaw(port, `GET ${path} HTTP/1.1\r\nhost: localhost\r\ncookie: ${alice.cookieHeader(url)}\r\n${named}\r\n\r\n`);
  expect((await get(stack.forwardAuthPort, '/bff/auth?q=1')).status).toBe(200);
  for (const reply of [await get(stack.port, '/bff/auth'), await get(stack.forwardAuthPort, '/api')]) {
    expect(reply.status).toBe(404);
    expect(provider.leaksIn(reply.text)).toEqual([]);
  }
  expect(upstream.requests).toEqual([]);
});

test.each(['partner.localhost:x', '[partner.localhost]:80', 'partner.localhost, localhost'])(
  'refuses the host %s, which the proxy may read as one that has routes of its own',
  async (host) => {
    expect((await ask(alice, 'GET /api/orders', { 'x-forwarded-host': host })).json()).toMatchObject({
      status: 403,
      code: 'bad_request',
    });
  },
);

describe("Envoy's form of the question", () => {
  function askAsEnvoy(browser, request, headers = {}) {
    const [method, uri] = request.split(' ');
    return browser.call(`${url}/bff/envoy${uri}`, { via: stack.forwardAuthPort, method, headers });
  }

  test('a yes has no empty header, but a list of those to remove', async () => {
    const { status, headers } = await askAsEnvoy(alice, 'POST /api/orders?q=1');
    expect([status, headers['x-user'], headers['x-forwarded-host']]).toEqual([200, 'alice', new URL(url).host]);
    expect(Object.values(headers)).not.toContain('');
    expect(headers['x-envoy-auth-headers-to-remove']).toBe('cookie,dpop,x-xsrf-token,x-coatcheck-assertion');
  });

  test.each([
    ['GET /api', { 'x-forwarded-uri': '/prices' }, 'unauthenticated'],
    ['DELETE /prices', { 'x-forwarded-method': 'GET' }, 'method_not_allowed'],
    ['GET /prices/../admin', {}, 'bad_request'],
    ['GET /../auth', { 'x-forwarded-uri': '/prices' }, 'bad_request'],
    ['GET /bff/auth', { 'x-forwarded-uri': '/prices' }, 'not_found'],
    ['GET /prices', { host: 'localhost:x' }, 'bad_request'],
  ])('%s with %j is judged as it stands', async (request, headers, code) => {
    expect((await askAsEnvoy(nobody, request, headers)).json().code).toBe(code);
  });

  test('Host picks the route, and X-Forwarded-Host does not', async () => {
    const statusWith = async (name) => (await askAsEnvoy(alice, 'GET /api', { [name]: 'partner.localhost' })).status;
    expect([await statusWith('host'), await statusWith('x-forwarded-host')]).toEqual([401, 200]);
  });

  test('a body that is announced is not awaited', async () => {
    const head = `host: localhost\r\ncookie: ${alice.cookieHeader(url)}\r\nx-csrf: 1\r\ncontent-length: 100`;
    const reply = await sendRaw(stack.forwardAuthPort, `POST /bff/envoy/api HTTP/1.1\r\n${head}\r\n\r\n`);
    expect(reply.status).toBe(200);
  });
});
