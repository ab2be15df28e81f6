import { STATUS_CODES } from 'node:http';
import { beforeEach, describe, expect, it } from 'vitest';
import { startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { sendRaw } from '../support/raw.js';
import { linksOf, loginPath, reset, routesTo, textOf } from './checks.js';

const ALLOWED = 'http://localhost:5173';
const FOREIGN = 'http://localhost:5174';

const stack = await startStack({
  config: async ({ upstream }) => ({
    allowedOrigins: [ALLOWED],
    routes: [
      ...routesTo(upstream),
      { path: '/maybe', api: upstream.url, auth: 'optional' },
      { path: '/open', api: upstream.url, auth: 'none' },
      { path: '/greeting', app: upstream.url, auth: 'optional' },
      { path: '/staff', api: upstream.url, require: { roles: ['staff'] } },
      { path: '/payments', api: upstream.url, require: { acr: 'mfa' } },
      { path: '/gone', api: `http://127.0.0.1:${await freePort()}` },
    ],
  }),
});
const { url, port, upstream, logs, visitor, signIn } = stack;
const [alice, bob] = [await signIn(), await signIn({ user: 'bob' })];
const cookie = alice.cookieHeader(url);
const tokenOf = (browser) => browser.jar.all().find(({ name }) => name === 'XSRF-TOKEN').value;
beforeEach(() => reset(stack));

/** Sends alice's cookies and exactly these headers. */
function send(method: string, path: string, headers = {}) {
  const lines = Object.entries({ host: `localhost:${port}`, cookie, ...headers }).filter(([, value]) => value);
  return sendRaw(port, `${method} ${path} HTTP/1.1\r\n${lines.map((line) => `${line.join(': ')}\r\n`).join('')}\r\n`);
}

async function outcomeOf(method: string, path: string, headers) {
  upstream.reset();
  const { status, body } = await send(method, path, headers);
  if (status < 300) return 'passes';
  const isCsrf = status === 403 && (method === 'HEAD' || JSON.parse(body).code === 'csrf');
  return isCsrf && upstream.requests.length === 0 ? 'refused' : `${status} after ${upstream.requests.length} calls`;
}

const ORIGINS = [undefined, url, ALLOWED, FOREIGN, 'null', `${url}.evil.example`];
const SITES = [undefined, 'same-origin', 'none', 'same-site', 'cross-site'];
const isTrusted = (origin) => origin === url || origin === ALLOWED;

describe('a call that a cookie authenticates', () => {
  const proofs = [
    [{ 'x-csrf': '1' }, true],
    [{ 'x-xsrf-token': tokenOf(alice) }, true],
    [{}, false],
  ];

  it.each([
    ['GET', '/api/x'],
    ['HEAD', '/api/x'],
    ['POST', '/api/x'],
    ['OPTIONS', '/api/x'],
    ['DELETE', '/maybe/x'],
    ['GET', '/bff/user'],
    ['GET', '/bff/sessions'],
  ])('%s %s needs one proof, and any other Origin is refused whatever the proof', async (method, path) => {
    for (const [proof, isProof] of proofs) {
      for (const origin of ORIGINS) {
        for (const site of SITES) {
          const isOwnRead = ['GET', 'HEAD'].includes(method) && ['same-origin', 'none'].includes(site);
          // These requests have no Content-Type, so no form could have made them.
          const isOldBrowsersScript = ['POST', 'DELETE'].includes(method) && origin === url && !site;
          const expected =
            (isProof || isOwnRead || isOldBrowsersScript) && (!origin || isTrusted(origin)) ? 'passes' : 'refused';
          const headers = { ...proof, origin, 'sec-fetch-site': site };
          expect(await outcomeOf(method, path, headers), JSON.stringify(headers)).toBe(expected);
        }
      }
    }
  });

  it.each(['prefetch', 'prefetch;prerender'])(
    'is refused as a %s, which Chromium sends for a sibling site with `none`',
    async (purpose) => {
      expect(await outcomeOf('GET', '/api/x', { 'sec-fetch-site': 'none', 'sec-purpose': purpose })).toBe('refused');
    },
  );

  it('POST /bff/refresh needs a header, and refreshes nothing without it', async () => {
    for (const headers of [
      { origin: url, 'sec-fetch-site': 'same-origin' },
      { origin: FOREIGN, 'x-csrf': '1' },
    ]) {
      expect(await outcomeOf('POST', '/bff/refresh', headers)).toBe('refused');
    }
    expect(stack.provider.calls).toEqual([]);
    expect(await outcomeOf('POST', '/bff/refresh', { 'x-xsrf-token': tokenOf(alice) })).toBe('passes');
  });

  it.each([
    ['another value of X-CSRF', { 'x-csrf': '0' }],
    ['another session’s token', { 'x-xsrf-token': tokenOf(bob) }],
    ['a planted cookie and its value', { cookie: `XSRF-TOKEN=planted; ${cookie}`, 'x-xsrf-token': 'planted' }],
  ])('is refused with %s', async (_name, headers) => {
    expect(await outcomeOf('POST', '/api/x', headers)).toBe('refused');
  });

  it('gets its XSRF-TOKEN cookie back from /bff/user after a script has lost it', async () => {
    const token = tokenOf(bob);
    bob.jar.clear(({ name }) => name === 'XSRF-TOKEN');
    await bob.call(`${url}/bff/user`);
    expect(tokenOf(bob)).toBe(token);
  });

  it('needs no proof where the cookie counts for nothing', async () => {
    expect(await outcomeOf('POST', '/open/x', { origin: FOREIGN })).toBe('passes');
    expect(upstream.requests[0].headers).not.toHaveProperty('authorization');
    expect(await outcomeOf('POST', '/maybe/x', { origin: FOREIGN, cookie: undefined })).toBe('passes');
    expect(upstream.requests[0].headers).not.toHaveProperty('authorization');
  });
});

describe.each(['/members/form', '/greeting'])('the app route %s, with a session,', (path) => {
  it.each([
    ['passes', 'GET', { 'sec-fetch-site': 'cross-site' }],
    ['passes', 'POST', { 'sec-fetch-site': 'same-origin', origin: url }],
    ['passes', 'POST', { 'sec-fetch-site': 'same-origin', origin: 'null' }],
    ['passes', 'POST', { 'sec-fetch-site': 'same-site', origin: ALLOWED }],
    ['passes', 'POST', { origin: url }],
    ['passes', 'POST', { 'x-csrf': '1' }],
    ['refused', 'POST', {}],
    ['refused', 'POST', { origin: 'null' }],
    ['refused', 'POST', { origin: FOREIGN, 'x-csrf': '1' }],
    ['refused', 'POST', { 'sec-fetch-site': 'none' }],
    ['refused', 'PUT', { 'sec-fetch-site': 'same-site', origin: FOREIGN }],
    ['refused', 'PATCH', { 'sec-fetch-site': 'same-origin', origin: FOREIGN }],
    ['refused', 'DELETE', { 'sec-fetch-site': 'cross-site', origin: url }],
  ])('%s: %s with %j', async (expected, method, headers) => {
    expect(await outcomeOf(method, path, headers)).toBe(expected);
  });
});

describe('a WebSocket handshake that uses the session', () => {
  const handshake = {
    connection: 'Upgrade',
    upgrade: 'websocket',
    'sec-websocket-version': '13',
    'sec-websocket-key': 'dGhlIHNhbXBsZSBub25jZQ==',
  };

  it.each(['/api/live', '/maybe/live', '/members/live', '/greeting'])(
    'on %s needs a trusted Origin, and nothing else will do',
    async (path) => {
      for (const origin of ORIGINS) {
        const others = isTrusted(origin) ? {} : { 'x-csrf': '1', 'sec-fetch-site': 'same-origin' };
        const outcome = await outcomeOf('GET', path, { ...handshake, origin, ...others });
        expect(outcome, origin).toBe(isTrusted(origin) ? 'passes' : 'refused');
      }
    },
  );
});

describe('allowedOrigins', () => {
  const preflight = (path: string, origin: string) =>
    send('OPTIONS', path, {
      cookie: undefined,
      origin,
      'access-control-request-method': 'PUT',
      'access-control-request-headers': 'x-csrf,content-type',
    });
  const opened = { 'access-control-allow-origin': ALLOWED, 'access-control-allow-credentials': 'true' };

  it.each(['/api/x', '/members/x', '/bff/user'])('has its preflight for %s answered with no cookie', async (path) => {
    expect(await preflight(path, ALLOWED)).toMatchObject({
      status: 204,
      headers: {
        ...opened,
        'access-control-allow-methods': 'PUT',
        'access-control-allow-headers': 'x-csrf,content-type',
      },
    });
    expect(upstream.requests).toEqual([]);
  });

  it('opens nothing to any other origin', async () => {
    for (const origin of [FOREIGN, 'null', `${ALLOWED}0`]) {
      for (const reply of [
        await preflight('/api/x', origin),
        await send('GET', '/bff/user', { origin, 'x-csrf': '1' }),
      ]) {
        expect(reply.text).not.toMatch(/access-control-/i);
        expect(reply.headers.vary).toContain('Origin');
      }
    }
    expect(upstream.requests).toEqual([]);
  });

  it.each([
    [200, '/api/x', alice],
    [200, '/bff/user', alice],
    [401, '/api/x', visitor()],
    [401, '/bff/user', visitor()],
    [403, '/staff', alice],
    [502, '/gone', alice],
  ])('can read the %i of %s', async (status, path, browser) => {
    const reply = await browser.call(url + path, { from: ALLOWED });
    expect(reply).toMatchObject({ status, headers: opened });
    expect(reply.headers['access-control-expose-headers']).toContain('x-request-id');
  });

  it('may be returned to after sign-in and after logout', async () => {
    const browser = visitor();
    const options = { from: ALLOWED, stopAt: ({ origin }) => origin === ALLOWED };
    const returnUrl = `${ALLOWED}/cart#top`;
    expect((await browser.signIn(url, { ...options, loginPath: loginPath({ returnUrl }) })).next).toBe(returnUrl);
    expect((await browser.navigate(`${url}/bff/logout`, { ...options, form: { returnUrl } })).next).toBe(returnUrl);
  });
});

describe('a refusal', () => {
  it.each([
    [400, 'bad_request', '/api/%2e%2e/x', alice, {}],
    [401, 'unauthenticated', '/api/x', visitor(), { loginUrl: '/bff/login' }],
    [401, 'step_up_required', '/payments', alice, { loginUrl: expect.stringMatching(/^\/bff\/login\?acr_values=mfa/) }],
    [403, 'forbidden', '/staff', alice, {}],
    [502, 'upstream_unavailable', '/gone', alice, {}],
  ])('%i %s is problem JSON for a call and a page for a navigation', async (status, code, path, browser, more) => {
    const reply = await browser.call(url + path);
    const requestId = reply.headers['x-request-id'];
    expect(reply).toMatchObject({
      status,
      headers: { 'content-type': 'application/problem+json', 'cache-control': 'no-store' },
    });
    expect(reply.json()).toEqual({
      type: 'about:blank',
      title: STATUS_CODES[status],
      status,
      code,
      detail: expect.any(String),
      requestId,
      help: `docs/troubleshooting.md#${code}`,
      ...more,
    });
    await expect.poll(() => logs).toContainEqual(expect.objectContaining({ requestId, code }));

    const page = await browser.navigate(url + path);
    expect([page.status, page.hops.length, upstream.requests]).toEqual([status, 1, []]);
    expect(textOf(page)).toContain(reply.json().detail);
    expect(textOf(page)).toContain(page.headers['x-request-id']);
    expect(linksOf(page)['Sign in']).toEqual(more.loginUrl);
  });

  it('of a gRPC call is the matching status', async () => {
    const headers = { 'content-type': 'application/grpc-web+proto' };
    expect((await send('POST', '/api/x', { ...headers, cookie: undefined })).headers['grpc-status']).toBe('16');
    expect((await send('POST', '/api/x', headers)).headers['grpc-status']).toBe('7');
    expect(upstream.requests).toEqual([]);
  });

  it('on a protected app route leads only a top-level GET to sign-in; all else gets 401', async () => {
    const statusOf = async (options) =>
      (await visitor().navigate(`${url}/members/a`, { from: url, follow: false, ...options })).status;
    const asset = { 'sec-fetch-mode': 'no-cors', 'sec-fetch-dest': 'script' };
    const others = [{ form: {} }, { method: 'HEAD' }, { headers: { 'sec-fetch-dest': 'iframe' } }, { headers: asset }];
    expect(await Promise.all([{}, ...others].map(statusOf))).toEqual([302, 401, 401, 401, 401]);
    expect(upstream.requests).toEqual([]);
  });
});
