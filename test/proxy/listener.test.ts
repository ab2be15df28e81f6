import { once } from 'node:events';
import { connect as connectHttp2, constants } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import { createCa } from '../support/certificates.js';
import { atEnd, startGateway, startStack } from '../support/gateway.js';
import { pollUntil } from '../support/poll.js';
import { connectRaw, sendRaw } from '../support/raw.js';
import { startUpstream } from '../support/upstream.js';
import { clientOf, PROTOCOLS, recordOf, scriptsOn, sessionHeaders } from '../support/wire.js';

const ca = createCa();
const [server, client, internal] = [ca.issueServer(), ca.issueClient(), ca.issueServer(['DNS:orders.internal'])];
const stranger = createCa('Another CA').issueClient();
const tls = { cert: server.certFile, key: server.keyFile };
const trust = { ca: ca.certFile };

const [secure, mutual, named] = await Promise.all(
  [server, { ...server, ca: ca.cert, requestCert: true }, internal].map((options) => startUpstream({ tls: options })),
);
const stack = await startStack({
  publicUrl: (port) => `https://localhost:${port}`,
  ca: ca.cert,
  provider: { tls: server },
  settings: trust,
  config: {
    tls,
    routes: [
      { path: '/api', api: secure.url, tls: trust },
      { path: '/untrusted', api: secure.url },
      { path: '/mutual', api: mutual.url, tls: { ...trust, cert: client.certFile, key: client.keyFile } },
      { path: '/anonymous', api: mutual.url, tls: trust },
      { path: '/named', api: named.url, tls: { ...trust, serverName: 'orders.internal' } },
      { path: '/misnamed', api: named.url, tls: trust },
    ],
  },
});
const { upstream } = stack;
const session = await sessionHeaders(stack);
const script = scriptsOn(upstream);
const echo = () => script((_request, _response, reply) => reply());

const gatewayWith = (config) =>
  startGateway({
    publicUrl: stack.url,
    listen: '127.0.0.1:0',
    providers: stack.settings.providers,
    routes: [{ path: '/', app: upstream.url }],
    ...config,
  });
const { port, logs } = await gatewayWith({});
const get = (path, more = '') => `GET ${path} HTTP/1.1\r\nhost: a\r\n${more}\r\n`;

const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
const [DATA, HEADERS, RESET, SETTINGS, PING] = [0, 1, 3, 4, 6];
const word = (number) => String.fromCharCode(number >>> 24, (number >> 16) & 255, (number >> 8) & 255, number & 255);
const frame = (type, flags, stream, payload = '') =>
  word(payload.length).slice(1) + String.fromCharCode(type, flags) + word(stream) + payload;
/** The head of a GET, or of a POST whose body is to follow, in HPACK. */
const headFrame = (stream, path, { post = false } = {}) =>
  frame(
    HEADERS,
    post ? 4 : 5,
    stream,
    `${post ? '\x83' : '\x82'}\x86\x01\x01a\x04${String.fromCharCode(path.length)}${path}`,
  );

/** An HTTP/2 connection that keeps to no rule. `isAlive` says whether a ping comes back. */
async function rawHttp2() {
  const connection = await connectRaw(port);
  connection.write(PREFACE + frame(SETTINGS, 0, 0));
  let pings = 0;
  async function isAlive() {
    const mark = `ping-${String(++pings).padStart(3)}`;
    connection.write(frame(PING, 0, 0, mark));
    await pollUntil('a pong or a close', () => connection.closed || connection.received.includes(mark));
    return !connection.closed;
  }
  return Object.assign(connection, { isAlive });
}

// These wait for the gateway's fixed ten seconds, so they start here and are looked at in the last tests.
async function drip(target: number, start: string, next = '') {
  const connection = await connectRaw(target);
  const startedAt = performance.now();
  connection.write(start);
  const timer = setInterval(() => next && connection.write(next), 500);
  return new Promise((resolve) => {
    connection.socket.on('close', () => {
      clearInterval(timer);
      resolve({ waited: performance.now() - startedAt, received: connection.received });
    });
  });
}
const kept = await connectRaw(port);
kept.write(get('/bff/healthz'));
await kept.waitFor('200 OK');
const keptHttp2 = await rawHttp2();
keptHttp2.write(headFrame(1, '/bff/healthz'));
const keptWebSocket = new WebSocket(`ws://127.0.0.1:${port}/`);
await once(keptWebSocket, 'open');
const unwanted = echo();
const slow = {
  'sends nothing': drip(port, ''),
  'stops within the HTTP/2 preface': drip(port, 'PRI * '),
  'drips its headers': drip(port, `GET ${unwanted.path} HTTP/1.1\r\n`, 'x-more: 1\r\n'),
  'drips the headers of its second request': drip(
    port,
    `${get('/bff/healthz')}GET ${unwanted.path} HTTP/1.1\r\n`,
    'x: 1\r\n',
  ),
  'sends only pings over HTTP/2': drip(port, PREFACE + frame(SETTINGS, 0, 0), frame(PING, 0, 0, '12345678')),
  'never finishes its HTTP/2 headers': drip(port, PREFACE + frame(SETTINGS, 0, 0) + frame(HEADERS, 0, 1, '\x82')),
  'stalls in the TLS handshake': drip(stack.port, '\x16\x03\x01\x02\x00', '\x01'),
  'drips the body of a call to an endpoint': drip(
    port,
    'POST /bff/backchannel HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length: 999\r\n\r\n',
    'x',
  ),
  'goes on uploading after a refusal': drip(
    port,
    'POST /bff/none HTTP/1.1\r\nhost: a\r\ncontent-length: 999\r\n\r\n',
    'x',
  ),
};

describe.each(PROTOCOLS)('TLS for an %s client', (protocol) => {
  const { send } = clientOf(protocol, stack.port, { headers: session, tls: { ca: ca.cert } });

  it('serves a user of a provider with a private CA from an upstream with a private CA', async () => {
    expect((await send('/api/x', { body: 'order' })).json()).toMatchObject({
      body: 'order',
      headers: { 'x-forwarded-proto': 'https', authorization: expect.stringMatching(/^Bearer ey/) },
    });
  });

  it.each([
    ['an unknown CA', '/untrusted', secure, /certificate/, '/api'],
    ['another name', '/misnamed', named, /does not match/, '/named'],
    ['a demand for a client certificate', '/anonymous', mutual, /certificate required|closed|ECONNRESET/, '/mutual'],
  ])(
    'answers 502 for an upstream with %s, until the route has the setting',
    async (_name, path, target, reason, mended) => {
      target.reset();
      expect([(await send(path)).status, target.requests]).toEqual([502, []]);
      expect((await recordOf(stack.logs, path)).reason).toMatch(reason);
      expect((await send(mended)).status).toBe(200);
    },
  );

  it.each([false, true])('asks for a client certificate with clientCa (clientCertOptional: %s)', async (optional) => {
    const guarded = await gatewayWith({ tls: { ...tls, clientCa: ca.certFile, clientCertOptional: optional } });
    const { path, calls } = echo();
    const statusWith = async ({ cert, key }) =>
      (await clientOf(protocol, guarded.port, { tls: { ca: ca.cert, cert, key } }).send(path)).status;
    expect(await statusWith({})).toBe(optional ? 200 : undefined);
    if (!optional) expect([await statusWith(stranger), calls]).toEqual([undefined, []]);
    expect(await statusWith(client)).toBe(200);
  });
});

it('does not trust a provider whose CA it was not given', async () => {
  const untrusting = await gatewayWith({ providers: { main: stack.provider.config } });
  const reply = await clientOf('HTTP/1.1', untrusting.port).send('/bff/login', {
    headers: { host: `localhost:${stack.port}` },
  });
  expect(reply.status).toBe(503);
  expect(JSON.stringify(untrusting.logs)).toContain('certificate');
});

it('passes a WebSocket with TLS on both sides', async () => {
  const socket = new WebSocket(`wss://127.0.0.1:${stack.port}/api/live`, {
    ca: ca.cert,
    origin: stack.url,
    headers: session,
  });
  await once(socket, 'open');
  socket.send('hello');
  expect(String((await once(socket, 'message'))[0])).toBe('hello');
  socket.close();
  await expect.poll(() => secure.webSockets.size).toBe(0);
});

it('drops plain text on the TLS port, and TLS on the plain one', async () => {
  expect((await sendRaw(stack.port, get('/bff/healthz'))).status).toBeUndefined();
  expect((await clientOf('HTTP/1.1', port, { tls: { ca: ca.cert } }).send('/')).error.code).toBe('EPROTO');
});

it.each(PROTOCOLS)(
  'takes a form of 64 KB at an endpoint from an %s client, and answers 413 to more',
  async (protocol) => {
    const { send } = clientOf(protocol, port);
    const headers = { 'content-type': 'application/x-www-form-urlencoded' };
    const statusFor = async (size) => (await send('/bff/backchannel', { headers, body: 'x'.repeat(size) })).status;
    expect([await statusFor(65_536), await statusFor(65_537)]).toEqual([400, 413]);
  },
);

describe('HTTP/1', () => {
  it('serves HTTP/1.0, with no Host and no chunks', async () => {
    const { path } = script((_, response) => response.write('un') && response.end('framed'));
    const reply = await sendRaw(port, `GET ${path} HTTP/1.0\r\n\r\n`);
    expect([reply.status, reply.headers['transfer-encoding'], reply.body]).toEqual([200, undefined, 'unframed']);
  });

  it('resets an HTTP/1.0 connection whose reply was cut, since a close would look like its end', async () => {
    const cut = script((_, response) => response.write('half'));
    const connection = await connectRaw(port);
    connection.write(`GET ${cut.path} HTTP/1.0\r\n\r\n`);
    await connection.waitFor('half');
    cut.calls[0].socket.destroy();
    await expect(once(connection.socket, 'close')).rejects.toMatchObject({ code: 'ECONNRESET' });
  });

  it('answers pipelined requests in order and one at a time, up to 64 in waiting', async () => {
    const [held, rest] = [script(), script((request, response) => response.end(`<${request.url.split('?')[1]}>`))];
    const numbers = Array.from({ length: 64 }, (_, index) => `<${index}>`);
    const connection = await connectRaw(port);
    connection.write(get(held.path) + numbers.map((_, index) => get(`${rest.path}?${index}`)).join(''));
    const { response } = await held.first();
    expect(rest.calls).toEqual([]);
    response.end('<held>');
    await connection.waitFor('<63>');
    expect(connection.received.match(/<\w+>/g)).toEqual(['<held>', ...numbers]);

    connection.write(get(held.path) + get(rest.path).repeat(65));
    await connection.waitForClose();
    expect(rest.calls).toHaveLength(64);
  });

  it('serves a request that offers h2c as an ordinary one, body and all', async () => {
    const { send } = clientOf('HTTP/1.1', port);
    const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAMAAABk' };
    for (const body of [undefined, 'order', 'x'.repeat(200_000)]) {
      const seen = (await send('/', { headers, body })).json();
      expect([seen.body, seen.headers.upgrade, seen.headers['http2-settings']]).toEqual([
        body ?? '',
        undefined,
        undefined,
      ]);
    }
  });

  it('serves a target in absolute form from its own routes, whichever host that names', async () => {
    secure.reset();
    expect((await sendRaw(port, get(`${secure.url}/a?b`))).body).toContain('"url":"/a?b"');
    expect((await sendRaw(port, get('HTTP://a?b'))).body).toContain('"url":"/?b"');
    expect(secure.requests).toEqual([]);
  });

  const post = (headers, body) => (path) => `POST ${path} HTTP/1.1\r\nhost: a\r\n${headers}\r\n\r\n${body}`;
  it.each([
    ['CONNECT', (path) => `CONNECT 127.0.0.1:${upstream.port} HTTP/1.1\r\nhost: a\r\n\r\n${get(path)}`, undefined],
    ['OPTIONS *', () => 'OPTIONS * HTTP/1.1\r\nhost: a\r\n\r\n', 400],
    ['another scheme', (path) => get(`ftp://a${path}`), 400],
    ['dot segments in absolute form', (path) => get(`http://a/x/..${path}`), 400],
    ['no Host', (path) => `GET ${path} HTTP/1.1\r\n\r\n`, 400],
    ['a folded header', (path) => get(path, 'x-a: 1\r\n x-b: 2\r\n'), 400],
    ['a space before the colon', post('content-length : 2', 'ok'), 400],
    ['two lengths', post('content-length: 1\r\ncontent-length: 2', 'ok'), 400],
    ['a length and chunks', post('content-length: 5\r\ntransfer-encoding: chunked', '0\r\n\r\n'), 400],
    ['a transfer coding besides chunked', post('transfer-encoding: gzip, chunked', '0\r\n\r\n'), 400],
    ['a malformed chunk', post('transfer-encoding: chunked', 'zz\r\n'), 400],
  ])('refuses %s', async (_name, request, status) => {
    const before = upstream.requests.length;
    expect((await sendRaw(port, request(echo().path))).status).toBe(status);
    expect(upstream.requests).toHaveLength(before);
  });

  it('takes 32 KB of headers, however many they are, and answers 431 to more', async () => {
    const { path, calls } = script((_, response) => response.end());
    const sized = (size) => get(path, `x: ${'x'.repeat(size - `${path}hostax`.length)}\r\n`);
    expect([(await sendRaw(port, sized(32_768))).status, calls]).toEqual([431, []]);
    expect((await sendRaw(port, sized(32_767))).status).toBe(200);
    expect((await sendRaw(port, get(path, `${'a: 1\r\n'.repeat(3000)}x-last: 1\r\n`))).status).toBe(200);
    expect(calls[1].socket.bytesRead).toBeGreaterThan(3000 * 'a: 1\r\n'.length);
  });
});

describe('HTTP/2', () => {
  it('is recognised when the preface comes byte by byte, as is a request that starts like it', async () => {
    for (const bytes of [
      (path) => PREFACE + frame(SETTINGS, 0, 0) + headFrame(1, path),
      (path) => get(path).replace('GET', 'PROPFIND'),
    ]) {
      const { path } = script((_, response) => response.end('recognised'));
      const connection = await connectRaw(port);
      connection.socket.setNoDelay(true);
      for (const byte of bytes(path).slice(0, 16)) await sleep(2, connection.write(byte));
      connection.write(bytes(path).slice(16));
      await connection.waitFor('recognised');
      connection.close();
    }
  });

  it('refuses CONNECT', async () => {
    const connection = connectHttp2(`http://127.0.0.1:${port}`);
    const before = upstream.requests.length;
    const [head] = await once(
      connection.request({ ':method': 'CONNECT', ':authority': `127.0.0.1:${upstream.port}` }),
      'response',
    );
    connection.destroy();
    expect([head[':status'], upstream.requests.length]).toEqual([405, before]);
  });

  it('takes 32 KB of headers and 512 of them, and resets a stream with more', async () => {
    const { send } = clientOf('HTTP/2', port);
    const { path, calls } = script((_, response) => response.end());
    // The four pseudo-headers count.
    const many = (count) => ({ a: Array(count - 4).fill('1') });
    for (const headers of [{ a: 'x'.repeat(32_400) }, many(512)])
      expect((await send(path, { headers })).status).toBe(200);
    for (const headers of [{ a: 'x'.repeat(32_768) }, many(513)])
      expect((await send(path, { headers })).status).toBeUndefined();
    expect(calls).toHaveLength(2);
  });

  it('takes 256 streams at once and refuses the next', async () => {
    const held = script();
    const connection = await rawHttp2();
    for (let count = 0; count < 257; count++) connection.write(headFrame(2 * count + 1, held.path));
    await connection.waitFor(frame(RESET, 0, 513, word(constants.NGHTTP2_REFUSED_STREAM)));
    await expect.poll(() => held.calls.length).toBe(256);
    connection.close();
    await expect.poll(() => held.calls.filter(({ socket }) => !socket.destroyed).length).toBe(0);
  });

  it.each(['CANCEL', 'NO_ERROR'])('bears 500 resets with %s and closes the connection at the next', async (code) => {
    const { path } = script();
    const connection = await rawHttp2();
    const reset = (stream) => headFrame(stream, path) + frame(RESET, 0, stream, word(constants[`NGHTTP2_${code}`]));
    const records = () => logs.filter((record) => record.path === path).length;
    for (let count = 1; count <= 500; count++) {
      connection.write(reset(2 * count - 1));
      if (count % 100 === 0) await pollUntil('the calls to end', () => records() === count);
    }
    expect(await connection.isAlive()).toBe(true);
    connection.write(reset(1001));
    await connection.waitForClose();
  });

  it('does not take a reset with NO_ERROR for the end of an upload', async () => {
    const sink = script((request) => request.resume());
    const connection = await rawHttp2();
    connection.write(headFrame(1, sink.path, { post: true }) + frame(DATA, 0, 1, 'half'));
    const { request } = await sink.first();
    connection.write(frame(RESET, 0, 1, word(0)));
    await sink.closed();
    connection.close();
    expect(request.complete).toBe(false);
  });
});

describe('after ten seconds', () => {
  it.each(Object.keys(slow))('a client that %s has been dropped', async (name) => {
    expect((await slow[name]).waited).toBeGreaterThan(9500);
    expect(unwanted.calls).toEqual([]);
  });

  it.each(['drips its headers', 'drips the body of a call to an endpoint'])('one that %s has got 408', async (name) => {
    expect((await slow[name]).received).toMatch(/^HTTP\/1.1 408/);
  });

  it("idle connections and WebSockets live on, and keep-alive is said to outlast a balancer's 60 s", async () => {
    await Promise.all(Object.values(slow));
    expect(kept.received).toMatch(/keep-alive: timeout=75\r\n/i);
    kept.write(get('/again'));
    await kept.waitFor('"url":"/again"');
    expect(await keptHttp2.isAlive()).toBe(true);
    keptWebSocket.ping();
    await once(keptWebSocket, 'pong');
    keptWebSocket.close();
  });
});

atEnd(() => Promise.all([secure, mutual, named].map(({ stop }) => stop())));
