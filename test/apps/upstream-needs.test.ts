import dns from 'node:dns';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { join } from 'node:path';
import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import { decodeJwt } from 'jose';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { atEnd, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';
import { clientOf, PROTOCOLS, replyTo, sessionHeaders } from '../support/wire.js';

const SECRET = 'an-api-key-that-must-not-be-shown';
const TEXT = 'All work and no play. '.repeat(500);

async function listen(server, ...address) {
  await once(server.listen(...address), 'listening');
  atEnd(() => server.close().closeAllConnections?.());
  return server.address().port;
}
const socketPath = join(tempFolder(), 'app.sock');
await listen(
  http.createServer((request, response) => response.end(`socket ${request.url}`)),
  socketPath,
);
let script = (_socket) => {};
const rawPort = await listen(
  net.createServer({ noDelay: true }, (socket) => socket.on('error', () => {}).once('data', () => script(socket))),
  0,
  '127.0.0.1',
);
const movingPort = await freePort();
for (const address of ['127.0.0.1', '127.0.0.2'])
  await listen(
    http.createServer((_request, response) => response.end(address)),
    movingPort,
    address,
  );

const stack = await startStack({
  config: async ({ upstream: { url } }) => ({
    forwardAuth: { listen: await freePort() },
    routes: [
      { path: '/api', api: `${url}/v1` },
      {
        path: '/fixed',
        api: url,
        token: { header: 'X-Token' },
        requestHeaders: {
          'X-Api-Key': SECRET,
          'Remote-User': 'robot',
          Authorization: 'Basic b3Vycw==',
          'Accept-Language': 'de',
        },
      },
      { path: '/both', api: url, token: { header: 'X-Token' }, passAuthorization: true },
      { path: '/id', api: url, token: { type: 'id-token' } },
      { path: '/own', app: url, auth: 'session', passAuthorization: true, passXsrfToken: true },
      { path: '/socket', app: `unix:${socketPath}:/base` },
      { path: '/raw', app: `http://127.0.0.1:${rawPort}` },
      { path: '/moving', app: `http://moving.localhost:${movingPort}` },
      { path: '/small', app: url, compress: true },
    ],
  }),
});
const { upstream, provider } = stack;
const session = await sessionHeaders(stack);
const { send } = clientOf('HTTP/1.1', stack.port, { headers: session });
const FORGED = {
  'X-Api-Key': 'forged',
  'Remote-User': 'forged',
  x_token: 'forged',
  'x-token': 'forged',
  authorization: 'Bearer forged',
  'accept-language': 'en',
};
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
  provider.heal();
  upstream.reset();
});

function ask(path, headers) {
  const named = { 'x-forwarded-method': 'GET', 'x-forwarded-host': 'localhost', 'x-forwarded-uri': path };
  return clientOf('HTTP/1.1', stack.forwardAuthPort).send('/bff/auth', {
    headers: { ...session, ...named, ...headers },
  });
}

describe('headers', () => {
  it("sends fixed ones and the bare token in place of the client's, as the proxy and under forward-auth", async () => {
    const { x_token, ...spelled } = FORGED;
    for (const { headers } of [(await send('/fixed', { headers: FORGED })).json(), await ask('/fixed', spelled)]) {
      expect(headers).toMatchObject({ 'x-api-key': SECRET, authorization: 'Basic b3Vycw==', 'accept-language': 'de' });
      expect([decodeJwt(headers['x-token']).sub, JSON.stringify(headers).includes('forged')]).toEqual(['alice', false]);
    }
  });

  it('keeps those names from the client on other routes too, but for a standard one', async () => {
    const reply = await send('/api', { headers: FORGED });
    expect([
      reply.text.includes('forged'),
      reply.text.includes(SECRET),
      reply.json().headers['accept-language'],
    ]).toEqual([false, false, 'en']);
  });

  it('leaves DPoP to the client only on a route that sends no token, which may need that header', async () => {
    const headers = { authorization: 'DPoP apps', dpop: 'apps' };
    expect((await send('/own/x', { headers })).json().headers).toMatchObject(headers);
    for (const reply of [(await send('/both', { headers })).json(), await ask('/both', headers)])
      expect([reply.headers.authorization, reply.headers.dpop ?? '']).toEqual(['DPoP apps', '']);
  });

  it('shows no fixed value in explain or the log', async () => {
    const { stdout } = await runCli(['explain', 'GET', '/fixed'], {
      cwd: tempFolder({ 'coatcheck.yaml': JSON.stringify(stack.settings) }),
    });
    expect(stdout).toContain('X-Api-Key: a fixed value');
    expect(stdout + JSON.stringify(stack.logs)).not.toContain(SECRET);
  });

  it("leaves an app its own Authorization and XSRF-TOKEN, and no other route's app", async () => {
    upstream.handler = (_request, response, echo) =>
      echo(response.setHeader('set-cookie', ['XSRF-TOKEN=new', 'coatcheck=stolen']));
    const cookie = session.cookie.replace(/XSRF-TOKEN=[^;]+/, 'XSRF-TOKEN=apps');
    const headers = { cookie, authorization: 'Bearer apps', 'x-xsrf-token': 'apps' };
    const expected = { ...headers, cookie: 'XSRF-TOKEN=apps' };
    const own = await send('/own/x', { headers });
    expect([own.json().headers, own.headers['set-cookie']]).toMatchObject([expected, ['XSRF-TOKEN=new']]);
    expect((await ask('/own/x', headers)).headers).toMatchObject(expected);
    const other = await send('/api', { headers });
    expect([other.text.includes('apps'), other.headers['set-cookie']]).toEqual([false, undefined]);
    expect((await send('/bff/user', { headers })).headers['set-cookie']).toBeUndefined();
  });

  it.each([
    [{ passAuthorization: true }, 'which token fills; set token: none'],
    [{ passAuthorization: true, token: 'none', auth: 'bearer', bearer: { audience: 'a' } }, 'cannot go with bearer'],
    [{ passXsrfToken: true, csrf: 'header' }, 'cannot go with csrf'],
    [{ requestHeaders: { Authorization: 'x' } }, 'which token fills'],
    [{ requestHeaders: { X_User: 'x' }, claimHeaders: { 'X-User': 'sub' } }, 'which claimHeaders fills'],
    [{ requestHeaders: { Host: 'x' } }, 'is managed by the gateway'],
    [{ token: { header: 'Cookie' } }, 'is managed by the gateway'],
    [{ token: 'id-token', auth: 'bearer', bearer: { audience: 'a' } }, 'needs a session'],
  ])('refuses the route %j', (keys, message) => {
    expect(() =>
      stack.gateway.reload({ ...stack.settings, routes: [{ path: '/', api: upstream.url, ...keys }] }),
    ).toThrow(message);
  });
});

it('sends an ID token that has not expired, and asks for a sign-in where the provider renews none', async () => {
  provider.rewrite('token', async (json) => ({
    ...json,
    expires_in: 3000,
    id_token: await provider.sign({ ...decodeJwt(json.id_token), exp: Math.floor(Date.now() / 1000) + 60 }),
  }));
  const browser = await stack.signIn({ user: 'bob' });
  const sent = async () => (await browser.call(`${stack.url}/id`)).json();
  const first = decodeJwt((await sent()).headers.authorization.slice(7));
  expect(first).toMatchObject({ aud: 'gateway', sub: 'bob' });
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 61_000 });
  expect(decodeJwt((await sent()).headers.authorization.slice(7)).exp).toBeGreaterThan(first.exp + 59);
  provider.rewrite('token', (json) => ({ ...json, id_token: undefined }));
  vi.setSystemTime(Date.now() + 61_000);
  upstream.reset();
  expect([(await sent()).code, upstream.requests]).toEqual(['step_up_required', []]);
});

it('reaches a server on a unix socket', async () => {
  expect((await send('/socket/x?q')).text).toBe('socket /base/x?q');
});

it('sends a visit to a stripped prefix on to its slash, and no call', async () => {
  expect((await send('/own?a=1', { headers: { accept: 'text/html' } })).headers.location).toBe('./own/?a=1');
  expect((await send('/own')).json().url).toBe('/');
});

it('maps the internal address back in every header, under either scheme', async () => {
  const internal = `127.0.0.1:${upstream.port}`;
  const given = {
    location: `https://${internal}/v1/items/`,
    link: `<http://${internal}/v1/items?page=2>; rel="next", </v1/items?page=9>; rel="last", <https://example.com/v1>; rel="help"`,
    refresh: '5; url=/v1/done',
    'operation-location': `http://${internal}/v1/jobs/1`,
    'x-other': `http://${internal}0/v1/x`,
  };
  upstream.handler = (_request, response) => response.writeHead(307, given).end();
  expect((await send('/api/items')).headers).toMatchObject({
    location: `${stack.url}/api/items/`,
    link: `<${stack.url}/api/items?page=2>; rel="next", </api/items?page=9>; rel="last", <https://example.com/v1>; rel="help"`,
    refresh: '5; url=/api/done',
    'operation-location': `${stack.url}/api/jobs/1`,
    'x-other': given['x-other'],
  });
});

it('follows a name that moves while traffic is steady', async () => {
  let address = '127.0.0.1';
  const { lookup } = dns;
  vi.spyOn(dns, 'lookup').mockImplementation((name, options, done) =>
    lookup(name === 'moving.localhost' ? address : name, options, done),
  );
  expect((await send('/moving/')).text).toBe('127.0.0.1');
  address = '127.0.0.2';
  expect((await send('/moving/')).text).toBe('127.0.0.1');
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() + 26_000);
  expect((await send('/moving/')).text).toBe('127.0.0.2');
});

describe.each(PROTOCOLS)('for an %s client', (protocol) => {
  const { send } = clientOf(protocol, stack.port, { headers: session });
  const CONTINUE = 'HTTP/1.1 100 Continue\r\n\r\n';
  const created = (body) =>
    `HTTP/1.1 201 Created\r\nconnection: close\r\ncontent-length: ${body.length}\r\n\r\n${body}`;

  it.each([
    ['once', [CONTINUE + created('made')], 'made'],
    ['twice', [CONTINUE + CONTINUE + created('made')], 'made'],
    ['in pieces', ['HTTP/1.1 10', '0 Continue\r\n\r\n', created('made')], 'made'],
    ['before a body that quotes it', [CONTINUE + created(CONTINUE)], CONTINUE],
  ])('skips an unasked 100 Continue that comes %s', async (_name, pieces, text) => {
    script = async (socket) => {
      for (const piece of pieces) await new Promise((resolve) => socket.write(piece, () => setTimeout(resolve, 5)));
    };
    expect(await send('/raw/', { body: 'x' })).toMatchObject({ status: 201, text });
  });

  it('passes on a 413 from an upstream that answers an upload at once and closes', async () => {
    script = (socket) => socket.write('HTTP/1.1 413 Too Large\r\ncontent-length: 3\r\n\r\nbig', () => socket.destroy());
    for (let round = 0; round < 5; round++) {
      const call = clientOf(protocol, stack.port).open('/raw/', { body: Buffer.alloc(8 * 2 ** 20) });
      expect((await call.head).status).toBe(413);
      call.leave();
    }
  });

  it.each([
    ['br, gzip', 'br', brotliDecompressSync],
    ['gzip, br;q=0', 'gzip', gunzipSync],
  ])('compresses a reply on request, for %s', async (accepted, encoding, decode) => {
    upstream.handler = (_request, response) =>
      response.writeHead(200, { 'content-type': 'text/html', etag: '"1"' }).end(TEXT.repeat(40));
    const headers = { 'accept-encoding': accepted };
    const reply = await send('/small/x', { headers });
    expect(reply).toMatchObject({
      whole: true,
      headers: { 'content-encoding': encoding, etag: 'W/"1"', vary: 'Accept-Encoding' },
    });
    expect(decode(reply.bytes).toString() === TEXT.repeat(40)).toBe(true);
    expect((await send('/api/x', { headers })).headers['content-encoding']).toBeUndefined();
  });

  it.each([
    { 'content-type': 'text/event-stream' },
    { 'content-type': 'image/png' },
    { 'content-type': 'text/html', 'cache-control': 'no-transform' },
  ])('does not compress %j', async (given) => {
    upstream.handler = (_request, response) => response.writeHead(200, given).end(TEXT);
    expect((await send('/small/x', { headers: { 'accept-encoding': 'gzip' } })).text).toBe(TEXT);
  });

  it('cuts a compressed reply whose upstream dies', async () => {
    upstream.handler = (_request, response) =>
      response.writeHead(200, { 'content-type': 'text/html' }).write(TEXT, () => response.destroy());
    expect((await send('/small/x', { headers: { 'accept-encoding': 'gzip' } })).whole).toBe(false);
  });
});

it('ends an HTTP/2 event stream cleanly at logout', async () => {
  const headers = await sessionHeaders(stack, { user: 'carol' });
  const call = clientOf('HTTP/2', stack.port, { headers }).open('/api/events');
  await call.head;
  await stack.gateway.endSessions({ sub: 'carol' });
  expect(await replyTo(call)).toMatchObject({ whole: true, text: 'data: open\n\n' });
});
