import { once } from 'node:events';
import { existsSync, readdirSync, readlinkSync } from 'node:fs';
import { connect } from 'node:http2';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { atEnd, startGateway, startStack } from '../support/gateway.js';
import { pollUntil } from '../support/poll.js';
import { tempFolder } from '../support/temp.js';
import { clientOf, PROTOCOLS, pump, recordOf, replyTo, scriptsOn, sessionHeaders, sizeOf } from '../support/wire.js';

/** More than the socket buffers on the way can hold. */
const LARGE = 64 * 2 ** 20;

const mute = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
await once(mute, 'listening');
atEnd(() => mute.close());

const stack = await startStack({
  config: ({ upstream: { url: api } }) => ({
    admin: { listen: 0 },
    routes: [
      { path: '/api', api },
      { path: '/small', api, maxBodySize: '1kb' },
      { path: '/first-byte', api, timeouts: { firstByte: '500ms' } },
      { path: '/idle', api, timeouts: { idle: '500ms' } },
      { path: '/both', api, timeouts: { firstByte: '2s', idle: '2s' } },
      { path: '/mute', api: `https://127.0.0.1:${mute.address().port}`, timeouts: { connect: '200ms' } },
    ],
  }),
});
const { port, logs, upstream } = stack;
const headers = await sessionHeaders(stack);
const script = scriptsOn(upstream);
const echo = () => script((_request, _response, reply) => reply());
/** An upstream that writes these bytes, whatever HTTP says. */
const raw = (bytes: string, { end = false } = {}) =>
  script(({ socket }) => socket[end ? 'end' : 'write'](bytes, 'latin1'));
const OK = 'HTTP/1.1 200 OK\r\n';

describe.each(PROTOCOLS)('streaming for an %s client', (protocol) => {
  const { open, send } = clientOf(protocol, port, { headers });

  it('passes the head of an event stream at once, and each event as it comes', async () => {
    const events = script((_, response) =>
      response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders(),
    );
    const call = open(`/api${events.path}`);
    const { status, body } = await call.head;
    expect(status).toBe(200);
    for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
      events.calls[0].response.write(event);
      expect(String(await once(body, 'data'))).toBe(event);
    }
    call.leave();
    await events.closed();
  });

  it('streams both ways at once', async () => {
    const call = open(`/api${script((request, response) => request.pipe(response)).path}`, { upload: true });
    for (const word of ['ping', 'pong']) {
      call.upload.write(word);
      expect(String(await once((await call.head).body, 'data'))).toBe(word);
    }
    call.upload.end();
    expect((await replyTo(call)).whole).toBe(true);
  });

  it('holds the upstream back while the client does not read', async () => {
    const download = script();
    const call = open(`/api${download.path}`);
    expect(await pump((await download.first()).response, LARGE).stalled()).toBeLessThan(LARGE);
    expect(await sizeOf((await call.head).body)).toBe(LARGE);
  });

  it('holds the client back while the upstream does not read', async () => {
    const sink = script();
    const call = open(`/api${sink.path}`, { upload: true });
    const sending = pump(call.upload, LARGE);
    const { request, response } = await sink.first();
    expect(await sending.stalled()).toBeLessThan(LARGE);
    response.end(String(await sizeOf(request)));
    expect((await replyTo(call)).text).toBe(String(LARGE));
  });

  it('asks for the body of an Expect: 100-continue only once the request is let in', async () => {
    const { path, calls } = echo();
    const refused = open(`/api${path}`, { upload: true, headers: { expect: '100-continue', cookie: '' } });
    const invitations = [];
    refused.upload.on('continue', () => invitations.push('continue'));
    expect([(await refused.head).status, invitations, calls]).toEqual([401, [], []]);
    refused.leave();

    const call = open(`/api${path}`, { upload: true, headers: { expect: '100-continue' } });
    await once(call.upload, 'continue');
    call.upload.end('the body');
    const seen = (await replyTo(call)).json();
    expect([seen.body, seen.headers.expect]).toEqual(['the body', undefined]);
  });

  it.each(['GET', 'HEAD'])('aborts the upstream when the client leaves before the reply to a %s', async (method) => {
    const silent = script();
    const call = open(`/api${silent.path}`, { method });
    await silent.first();
    call.leave();
    await silent.closed();
    expect(await recordOf(logs, silent.path)).toMatchObject({ status: 499 });
    expect(silent.calls).toHaveLength(1);
  });

  it('never lets an aborted upload look complete to the upstream', async () => {
    const sink = script((request) => request.resume());
    const call = open(`/api${sink.path}`, { upload: true });
    call.upload.write('half');
    const { request } = await sink.first();
    call.leave();
    await sink.closed();
    expect(request.complete).toBe(false);
  });

  it('aborts an endless reply when the client leaves', async () => {
    const endless = script((_, response) => pump(response, Infinity));
    const call = open(`/api${endless.path}`);
    await once((await call.head).body, 'data');
    call.leave();
    await endless.closed();
  });

  it.each([
    ['chunked', `${OK}transfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n`, (socket) => socket.end()],
    [
      'chunked, into garbage',
      `${OK}transfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n`,
      (socket) => socket.write('zz\r\n'),
    ],
    ['short of its length', `${OK}content-length: 8\r\n\r\nhalf`, (socket) => socket.end()],
    [
      'short of its length, with close',
      `${OK}connection: close\r\ncontent-length: 8\r\n\r\nhalf`,
      (socket) => socket.end(),
    ],
    ['unframed, by a reset', 'HTTP/1.0 200 OK\r\n\r\nhalf', (socket) => socket.resetAndDestroy()],
  ])('never lets a cut reply look complete: %s', async (_name, start, die) => {
    const cut = raw(start);
    const call = open(`/api${cut.path}`);
    expect(String(await once((await call.head).body, 'data'))).toBe('half');
    const reply = replyTo(call);
    die(cut.calls[0].socket);
    expect((await reply).whole).toBe(false);
    expect(await recordOf(logs, cut.path)).toMatchObject({ code: 'upstream_unavailable' });
    expect(cut.calls).toHaveLength(1);
  });

  it('passes on a reply that comes before the upload is over, and lets the client finish', async () => {
    const early = script((_, response) => response.writeHead(413).end('too much'));
    const call = open(`/api${early.path}`, { upload: true });
    call.upload.write('start');
    const { status, body } = await call.head;
    expect([status, String(await once(body, 'data'))]).toEqual([413, 'too much']);
    await early.closed();
    await new Promise((resolve) => call.upload.end(Buffer.alloc(2 ** 20), resolve));
    await recordOf(logs, early.path);
    expect((await send('/api/next')).status).toBe(200);
  });

  it('takes a body of maxBodySize and refuses one byte more, declared or not', async () => {
    const { path, calls } = echo();
    const over = await send(`/small${path}`, { body: 'x'.repeat(1025) });
    expect([over.status, over.json().code, calls]).toEqual([413, 'payload_too_large', []]);
    expect((await send(`/small${path}`, { body: 'x'.repeat(1024) })).json().body).toHaveLength(1024);

    const call = open(`/small${path}`, { upload: true });
    call.upload.write('x'.repeat(1024));
    const { request, socket } = await pollUntil('the upload', () => calls[1]);
    call.upload.end('x');
    expect((await replyTo(call)).status).toBe(413);
    await expect.poll(() => socket.destroyed).toBe(true);
    expect(request.complete).toBe(false);
  });

  it.each([
    ['HEAD', `${OK}content-length: 5\r\n\r\n`, 200, ''],
    ['HEAD', `${OK}content-length: 5\r\n\r\nstray`, 200, ''],
    ['GET', 'HTTP/1.1 204 No Content\r\n\r\n', 204, ''],
    ['GET', 'HTTP/1.1 204 No Content\r\ncontent-length: 5\r\n\r\n', 204, ''],
    ['GET', 'HTTP/1.1 205 Reset Content\r\ncontent-length: 0\r\n\r\n', 205, ''],
    ['GET', 'HTTP/1.1 304 Not Modified\r\n\r\n', 304, ''],
    ['GET', 'HTTP/1.1 304 Not Modified\r\ncontent-length: 5\r\n\r\n', 304, ''],
    ['GET', 'HTTP/1.0 200 OK\r\n\r\nuntil close', 200, 'until close'],
    ['GET', 'HTTP/1.1 599 \r\ncontent-length: 2 \r\nx-empty:\r\n\r\nok', 599, 'ok'],
    ['GET', `HTTP/1.1 103 Early Hints\r\nlink: </a.css>\r\n\r\n${OK}content-length: 2\r\n\r\nok`, 200, 'ok'],
    ['GET', `${OK}trailer: x-sum\r\ntransfer-encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nx-sum: 1\r\n\r\n`, 200, 'ok'],
    ['GET', `${OK}content-length: 2\r\n\r\nok${OK}content-length: 5\r\n\r\nstray`, 200, 'ok'],
    ['GET', `${OK}content-length: 2\r\n\r\nok, and more than it said`, 200, 'ok'],
  ])('passes on the reply to a %s whole, and none of it to the next: %j', async (method, bytes, status, text) => {
    const { path } = raw(bytes, { end: bytes.startsWith('HTTP/1.0') });
    expect(await send(`/api${path}`, { method })).toMatchObject({ status, text, whole: true });
    expect((await recordOf(logs, path)).code).toBeUndefined();
    const next = raw(`${OK}connection: close\r\ncontent-length: 4\r\n\r\nnext`);
    expect((await send(`/api${next.path}`)).text).toBe('next');
  });

  it('passes on a head of nearly 64 KB, and 1400 cookies', async () => {
    const head = `${OK}connection: close\r\ncontent-length: 0\r\n`;
    const large = await send(`/api${raw(`${head}x-large: ${'x'.repeat(65_400)}\r\n\r\n`).path}`);
    expect(large.status).toBe(200);
    const many = await send(`/api${raw(`${head}${'set-cookie: a=\r\n'.repeat(1400)}\r\n`).path}`);
    expect(many.headers['set-cookie']).toHaveLength(1400);
  });

  it.each([
    ['no HTTP', raw('SSH-2.0-OpenSSH\r\n')],
    ['half a head', raw(`${OK}content-le`, { end: true })],
    ['a head over 64 KB', raw(`${OK}x-large: ${'x'.repeat(65_536)}\r\n\r\n`)],
    ['an endless head', script(({ socket }) => socket.write(`${OK}x-large: `) && pump(socket, Infinity))],
    ['a compressed transfer coding', raw(`${OK}transfer-encoding: gzip, chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n`)],
    ['a status under 100', raw('HTTP/1.1 099 Odd\r\ncontent-length: 0\r\n\r\n')],
    ['two lengths', raw(`${OK}content-length: 1\r\ncontent-length: 2\r\n\r\nok`)],
    ['a length and chunks', raw(`${OK}content-length: 2\r\ntransfer-encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n`)],
    ['a negative length', raw(`${OK}content-length: -1\r\n\r\n`)],
    ['a control character', raw(`${OK}x-odd: a\x01b\r\ncontent-length: 0\r\n\r\n`)],
    ['a bare carriage return', raw(`${OK}x-odd: a\rset-cookie: b=1\r\ncontent-length: 0\r\n\r\n`)],
    ['a space in a name', raw(`${OK}x odd: a\r\ncontent-length: 0\r\n\r\n`)],
    ['an unasked upgrade', raw('HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n')],
  ])('answers 502 and drops the connection when the upstream sends %s', async (_name, hostile) => {
    const reply = await send(`/api${hostile.path}`, { body: 'once' });
    expect([reply.status, reply.json().code, hostile.calls.length]).toEqual([502, 'upstream_unavailable', 1]);
    await hostile.closed();
  });

  it('waits through 100 interim replies, and no more', async () => {
    const after = (count) =>
      raw(`${'HTTP/1.1 103 Early Hints\r\n\r\n'.repeat(count)}${OK}connection: close\r\ncontent-length: 0\r\n\r\n`);
    expect((await send(`/api${after(100).path}`)).status).toBe(200);
    expect((await send(`/api${after(101).path}`)).status).toBe(502);
  });
});

describe.concurrent.each(PROTOCOLS)('timeouts for an %s client', (protocol) => {
  const { open, send } = clientOf(protocol, port, { headers });

  it('has no total deadline for a reply or an upload that keeps moving', async () => {
    const call = open(`/both${script((request, response) => request.pipe(response)).path}`, { upload: true });
    const slow = open(`/both${echo().path}`, { upload: true });
    for (let step = 0; step < 30; step++) {
      for (const { upload } of [call, slow]) upload.write('x');
      await sleep(100);
    }
    for (const { upload } of [call, slow]) upload.end();
    expect(await replyTo(call)).toMatchObject({ text: 'x'.repeat(30), whole: true });
    expect((await replyTo(slow)).json().body).toHaveLength(30);
  });

  it('answers 504 when no connection comes about in time', async () => {
    expect((await send('/mute')).json()).toMatchObject({ status: 504, code: 'upstream_timeout' });
  });

  it('answers 504 when the first byte is late, and does not ask again', async () => {
    const silent = script();
    expect((await send(`/first-byte${silent.path}`)).json()).toMatchObject({ status: 504, code: 'upstream_timeout' });
    await silent.closed();
    expect(silent.calls).toHaveLength(1);
  });

  it('cuts a reply that falls silent', async () => {
    const stalled = script((_, response) => response.write('half'));
    expect(await send(`/idle${stalled.path}`)).toMatchObject({ status: 200, whole: false });
    await stalled.closed();
  });

  it('answers 408 to an upload that falls silent', async () => {
    const sink = script();
    const call = open(`/idle${sink.path}`, { upload: true });
    call.upload.write('half');
    expect((await call.head).status).toBe(408);
    call.leave();
    await sink.closed();
  });

  it('lets go of the upstream when the client stops reading', async () => {
    const endless = script((_, response) => pump(response, Infinity));
    const call = open(`/idle${endless.path}`);
    await endless.closed();
    await recordOf(logs, endless.path);
    expect((await replyTo(call)).whole).toBe(false);
  });
});

it('holds one descriptor for all readers of a file, and lets go of those that stop reading', async () => {
  const folder = tempFolder({ 'large.bin': Buffer.alloc(2 ** 20) });
  const site = await startGateway({
    ...stack.settings,
    session: {},
    listen: '127.0.0.1:0',
    routes: [{ path: '/', app: folder, timeouts: { idle: '3s' } }],
  });
  const descriptors = () =>
    readdirSync('/proc/self/fd').filter(
      (fd) => existsSync(`/proc/self/fd/${fd}`) && readlinkSync(`/proc/self/fd/${fd}`).startsWith(folder),
    );
  const connection = connect(`http://127.0.0.1:${site.port}`, { settings: { initialWindowSize: 0 } });
  const heads = Array.from({ length: 20 }, () =>
    once(
      connection.request({ ':path': '/large.bin' }).on('error', () => {}),
      'response',
    ),
  );
  await Promise.all(heads);
  if (process.platform === 'linux') expect(descriptors()).toHaveLength(1);
  await expect.poll(() => site.logs.filter(({ code }) => code === 'request_timeout')).toHaveLength(20);
  if (process.platform === 'linux') await expect.poll(descriptors).toEqual([]);
  connection.destroy();
});

it('lets go of a short reply for which an HTTP/2 client never opens its window', async () => {
  const { path } = echo();
  const connection = connect(`http://127.0.0.1:${port}`, { settings: { initialWindowSize: 0 } });
  connection.request({ ':path': `/idle${path}`, ...headers }).on('error', () => {});
  expect(await recordOf(logs, path)).toMatchObject({ status: 200, code: 'request_timeout' });
  connection.destroy();
});

it('has no call left open after all that', async () => {
  const metrics = () => fetch(`http://127.0.0.1:${stack.adminPort}/metrics`).then((reply) => reply.text());
  // The one is the request for the metrics.
  await expect.poll(async () => /^coatcheck_open_requests (\d+)/m.exec(await metrics())[1]).toBe('1');
  expect(logs.filter(({ code }) => code === 'internal_error')).toEqual([]);
});
