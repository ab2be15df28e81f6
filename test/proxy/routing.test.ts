import { decodeJwt } from 'jose';
import { beforeEach, describe, expect, it } from 'vitest';
import { startStack } from '../support/gateway.js';
import { sendRaw } from '../support/raw.js';
import { clientOf, PROTOCOLS, sessionHeaders } from '../support/wire.js';

const stack = await startStack({
  config: ({ upstream: { url } }) => ({
    routes: [
      { path: '/', app: `${url}/site` },
      { path: '/api', api: `${url}/v1` },
      { path: '/api/admin', api: `${url}/v1/admin`, require: { roles: ['root'] } },
      { path: '/api/admin/status', api: `${url}/status`, auth: 'none' },
      { path: '/api', host: 'partner.test', api: `${url}/partner`, auth: 'none' },
      { path: '/staff', host: 'localhost', app: `${url}/site/staff`, auth: 'session' },
      { path: '/api/reports', methods: ['GET'], api: `${url}/read` },
      { path: '/api/reports', methods: ['POST', 'PUT'], api: `${url}/write` },
      { path: '/items', api: `${url}/items`, auth: 'optional' },
      { path: '/items', methods: ['DELETE'], api: `${url}/items`, require: { roles: ['root'] } },
      { path: '/kept', api: `${url}/base`, stripPrefix: false },
      { path: '/root', api: url },
      { path: '/members', app: `${url}/members`, auth: 'session' },
      { path: '/café', api: `${url}/coffee` },
    ],
  }),
});
const { port, url, upstream } = stack;
const session = await sessionHeaders(stack);
beforeEach(() => upstream.reset());

describe.each(PROTOCOLS)('routes for an %s client', (protocol) => {
  const { send } = clientOf(protocol, port, { headers: session });
  const anonymous = clientOf(protocol, port);

  it.each([
    ['/api/x?q=1', '/v1/x?q=1'],
    ['/api', '/v1'],
    ['/api?q', '/v1?q'],
    ['/apis', '/site/apis'],
    ['/api/administrators', '/v1/administrators'],
    ['/api/admin/status/x', '/status/x'],
    ['/', '/site/'],
    ['/kept/x', '/base/kept/x'],
    ['/root', '/'],
    ['/root?q', '/?q'],
    ['/caf%C3%A9/x', '/coffee/x'],
  ])('picks the longest prefix of whole segments, and sends %s to %s', async (path, expected) => {
    expect((await send(path)).json().url).toBe(expected);
  });

  it.each([
    '/a%2Fb%2fc',
    '//a///b',
    '/a/',
    '/A/%41;v=1/%7e/100%25/%zz/%',
    '/.well-known/a..b/..a',
    '/{a}|[b]^"c"',
    '/x?',
    '/x??a=1&&b&=%zz&c=/../%00\\+;',
  ])('passes %s upstream byte for byte, with no redirect', async (rest) => {
    expect((await send(`/api${rest}`)).json().url).toBe(`/v1${rest}`);
  });

  it.each([
    ...['/api/../x', '/api/./admin', '/api/x/..', '/api/%2e%2E/x', '/api/.%2e%2fx', '/api/%252e%252e/x', '/api/..;/x'],
    ...['/api/%c0%ae%c0%ae/x', '/api/%u002e%u002e/x', '/api/%ef%bc%8e%ef%bc%8e/x', '/api/..%20/x', '/api/.%09./x'],
    ...['/api/x\\..\\admin', '/api/..%5cx', '/api/admin%00', '/api/x#/../admin', '/api/;%2fx/admin'],
    ...['/api/ADMIN', '/api/%61dmin', '/api/admin;x', '/api/;/admin', '/api//admin', '/api/admin%2fx', '/api/admin.'],
    ...[
      '/api/adm%C4%B1n',
      '/api/admin/STATUS',
      '/API/x',
      '//api/x',
      '//host/api/x',
      '/api//host/admin',
      '/%5Chost/api',
      '/api/%0a/host/admin',
      '/caf%c3%a9',
    ],
  ])('refuses %s, which some server would read as another path', async (path) => {
    const reply = await send(path);
    expect(reply.status ?? 400).toBe(400);
    expect(upstream.requests).toEqual([]);
  });

  it('decodes four times over to judge a path, and refuses a deeper one', async () => {
    expect((await send('/api/%25252541')).status).toBe(200);
    expect((await send('/api/%2525252541')).json()).toMatchObject({ status: 400, code: 'bad_request' });
    expect(upstream.requests).toHaveLength(1);
  });

  it.each(['partner.test', 'PARTNER.test:8080', 'partner.test.'])('prefers the route for the host %s', async (host) => {
    expect((await send('/api/x', { headers: { host } })).json().url).toBe('/partner/x');
    expect((await send('/api/admin', { headers: { host } })).status).toBe(401);
  });

  it.each(['other.test', 'localhost:x', '[localhost]'])(
    "applies the public host's rules to the unknown host %s",
    async (host) => {
      expect([(await anonymous.send('/staff', { headers: { host } })).status, upstream.requests]).toEqual([401, []]);
    },
  );

  it('picks by method, takes HEAD for GET, and never lets another method fall to a shorter route', async () => {
    for (const method of ['GET', 'HEAD', 'PUT']) await send('/api/reports/1', { method });
    const refused = await send('/api/reports/1', { method: 'DELETE' });
    expect([refused.status, refused.headers.allow]).toEqual([405, 'GET, HEAD, POST, PUT']);
    expect(upstream.requests.map((seen) => `${seen.method} ${seen.url}`)).toEqual([
      'GET /read/1',
      'HEAD /read/1',
      'PUT /write/1',
    ]);
  });

  it("does not let another spelling or an override header get round a method's rule", async () => {
    expect((await send('/items/1', { method: 'DELETE' })).status).toBe(403);
    // Node's HTTP/1.1 client would put the method in capitals.
    const lower =
      protocol === 'HTTP/2'
        ? send('/items/1', { method: 'delete' })
        : sendRaw(port, 'delete /items/1 HTTP/1.1\r\nhost: a\r\n\r\n');
    expect((await lower).status).toBe(400);
    expect(upstream.requests).toEqual([]);
    const headers = { 'x-http-method-override': 'DELETE', x_http_method: 'DELETE' };
    expect((await send('/items/1', { method: 'POST', headers })).json().rawHeaders).not.toContain('DELETE');
  });

  it('refuses TRACE, whose reply would show the token', async () => {
    expect((await send('/api/x', { method: 'TRACE' })).json()).toMatchObject({
      status: 405,
      code: 'method_not_allowed',
    });
    expect(upstream.requests).toEqual([]);
  });

  it("gives an api route a session and the user's token by default, and never a redirect", async () => {
    const reply = await anonymous.send('/api/x', { headers: { 'sec-fetch-mode': 'navigate', accept: 'text/html' } });
    expect([reply.status, upstream.requests]).toEqual([401, []]);
    expect(decodeJwt((await send('/api/x')).json().headers.authorization.slice(7)).sub).toBe('alice');
  });

  it('sends no token to an app route or under auth: none, and under auth: optional only when there is a user', async () => {
    const tokenOn = async (client, path) => (await client(path)).json().headers.authorization?.slice(0, 6);
    for (const path of ['/page', '/members', '/api/admin/status']) expect(await tokenOn(send, path)).toBeUndefined();
    for (const path of ['/page', '/api/admin/status', '/items'])
      expect(await tokenOn(anonymous.send, path)).toBeUndefined();
    expect(await tokenOn(send, '/items')).toBe('Bearer');
  });

  it('sends a visit to a protected page to sign-in, and gives anything else 401', async () => {
    const visit = { 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'document', 'sec-fetch-site': 'none' };
    const reply = await anonymous.send('/members/a?b', { headers: visit });
    expect(reply.headers.location).toMatch(`${url}/bff/login?returnUrl=`);
    expect((await anonymous.send('/members/a.js')).status).toBe(401);
    expect((await anonymous.send('/members/a', { method: 'POST', headers: visit })).status).toBe(401);
    expect(upstream.requests).toEqual([]);
  });

  it('serves the web manifest without cookies', async () => {
    const reply = await anonymous.send('/app.webmanifest', { headers: { 'sec-fetch-dest': 'manifest' } });
    expect(reply.json().url).toBe('/site/app.webmanifest');
  });

  it('keeps a mistyped endpoint from the app', async () => {
    expect([(await send('/bff/usr')).status, upstream.requests]).toEqual([404, []]);
  });
});

it('judges raw bytes in a path as it judges their percent-encoding', async () => {
  const { send } = clientOf('HTTP/2', port, { headers: session });
  for (const dots of ['\xc0\xae\xc0\xae', '\xef%bc%8e\xef%bc%8e', '\xef\xbc\x8e\xef\xbc\x8e']) {
    expect((await send(`/api/${dots}/x`)).status, escape(dots)).toBe(400);
  }
  expect(upstream.requests).toEqual([]);
});

it('answers paths that are as long and as repetitive as the limit allows', async () => {
  const { send } = clientOf('HTTP/1.1', port, { headers: session });
  for (const unit of ['a', 'a.', 'A', '%', '%41', '%25252541', '%u00', ';', '%cc%81%cc%a3', '%ef%b7%ba']) {
    expect((await send(`/api/x${unit.repeat(32_000 / unit.length)}!`)).status, unit).toBe(200);
  }
});

it.each(['/a', '/A', '%2Fa'])('takes a path of 256 segments like %s, and refuses one more', async (segment) => {
  const { send } = clientOf('HTTP/1.1', port, { headers: session });
  expect((await send(`/api/x${segment.repeat(255)}`)).json().detail).toBe('The path has over 256 segments.');
  expect(upstream.requests).toEqual([]);
  expect((await send(`/api/x${segment.repeat(254)}/`)).status).toBe(200);
});

it('puts every route of a gateway under its public path', async () => {
  const under = await startStack({
    publicUrl: (port) => `http://localhost:${port}/shop`,
    config: ({ upstream: { url } }) => ({
      routes: [
        { path: '/api', api: `${url}/v1` },
        { path: '/kept', api: url, stripPrefix: false },
        { path: '/', app: url },
      ],
    }),
  });
  const { send } = clientOf('HTTP/1.1', under.port, { headers: await sessionHeaders(under) });
  under.upstream.reset();
  for (const path of ['/api/x', '/shopping', '/']) expect((await send(path)).status).toBe(404);
  expect(under.upstream.requests).toEqual([]);
  expect((await send('/shop/api/x')).json()).toMatchObject({
    url: '/v1/x',
    headers: { 'x-forwarded-prefix': '/shop/api' },
  });
  expect((await send('/shop/kept/x')).json().url).toBe('/shop/kept/x');
  expect((await send('/shop')).json().url).toBe('/');
  under.upstream.handler = (_, response) => response.writeHead(302, { location: `${under.upstream.url}/v1/y` }).end();
  expect((await send('/shop/api/x')).headers.location).toBe(`${under.url}/api/y`);
});
