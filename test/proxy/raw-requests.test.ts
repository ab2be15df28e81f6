// No bytes on one connection may end the process. Node versions differ most here, so each gateway is a child.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SESSION_KEY, startStack } from '../support/gateway.js';
import { ROOT, startProcess } from '../support/process.js';
import { connectRaw, sendRaw } from '../support/raw.js';
import { tempFolder } from '../support/temp.js';

const RUNS = Number(process.env.FUZZ_RUNS ?? 400);
const AT_ONCE = 50;

const stack = await startStack({
  asProcess: true,
  config: ({ upstream }) => ({
    admin: { listen: '127.0.0.1:0' },
    forwardAuth: { listen: '127.0.0.1:0' },
    routes: [
      { path: '/api', api: upstream.url },
      { path: '/public', api: upstream.url, auth: 'none' },
    ],
  }),
});
const { upstream } = stack;
const folder = tempFolder({
  'host.json': JSON.stringify({ ...stack.settings, session: { store: tempFolder(), keys: [SESSION_KEY] } }),
});
const host = startProcess(process.execPath, [join(ROOT, 'test/support/embedding-host.mjs'), join(folder, 'host.json')]);
const hostPort = Number((await host.waitForLine(/^port /)).slice(5));

const WEBSOCKET = `connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${'A'.repeat(22)}==\r\n`;
const H2C = 'connection: upgrade\r\nupgrade: h2c\r\n';
const CHUNKED = 'transfer-encoding: chunked\r\n';
const head = (method, path, headers, version = '1.1') =>
  `${method} ${path} HTTP/${version}\r\nhost: localhost\r\n${headers}\r\n`;

describe.each([
  ['a length and no body', 'content-length: 5\r\n', ''],
  ['a whole body', 'content-length: 5\r\n', 'hello'],
  ['half of a chunked body', CHUNKED, '5\r\nhe'],
])('an upgrade with %s gets 400', (_name, framing, body) => {
  it.each([
    ['at the listener', stack.port, 'GET', '/public', WEBSOCKET],
    ['at gateway.upgrade', hostPort, 'GET', '/public', WEBSOCKET],
    ['at gateway.upgrade, for h2c', hostPort, 'POST', '/public', H2C],
    ['at guard.upgrade', hostPort, 'GET', '/direct/open/with-body', WEBSOCKET],
  ])('%s', async (_where, port, method, path, upgrade) => {
    upstream.reset();
    const connection = await connectRaw(port);
    connection.write(head(method, path, upgrade + framing) + body);
    await connection.waitFor('\r\n');
    expect(connection.received).toMatch(/^HTTP\/1.1 400 /);
    await connection.waitForClose();
    expect((await sendRaw(port, head('GET', '/bff/healthz', ''))).status).toBe(200);
    expect(upstream.requests).toEqual([]);
    expect(host.stdout).not.toContain('admitted /direct/open/with-body');
  });
});

const oneOf = fc.constantFrom;
const noise = fc.uint8Array({ maxLength: 24 }).map((bytes) => Buffer.from(bytes).toString('latin1'));
const PATHS = ['/public', '/public/events', '/api', '/bff/backchannel', '/bff/healthz', '/%', '*'];
const LOCAL_PATHS = ['/open', '/closed', '/open/late', '/direct/open', '/direct/closed'];
const http1 = fc
  .tuple(
    oneOf('GET', 'GET', 'GET', 'POST', 'POST', 'HEAD', 'OPTIONS', 'CONNECT'),
    oneOf(...PATHS, ...LOCAL_PATHS),
    oneOf('', WEBSOCKET, WEBSOCKET, H2C, 'upgrade: websocket\r\n', 'connection: close\r\n'),
    oneOf('', '', 'content-length: 0\r\n', 'content-length: 5\r\n', 'content-length: 99999\r\n', CHUNKED),
    oneOf('', '', '', 'expect: 100-continue\r\n', 'expect: more\r\n', 'x: \xff\r\n', 'cookie: =;;\r\n'),
    oneOf('1.1', '1.1', '1.1', '1.0'),
    fc.oneof(
      oneOf('', '', 'hello', '5\r\nhello\r\n0\r\n\r\n', '0\r\nx: y\r\n\r\n', 'zz\r\n', 'x'.repeat(99_999)),
      noise,
    ),
  )
  .map(([method, path, upgrade, framing, more, version, body]) => [
    head(method, path, upgrade + framing + more, version),
    body,
  ]);

const frame = (type, flags, stream, payload) =>
  String.fromCharCode(0, 0, payload.length, type, flags, 0, 0, 0, stream) + payload;
const goAway = (code) => frame(7, 0, 0, '\0'.repeat(7) + String.fromCharCode(code));
const PREFACE = `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${frame(4, 0, 0, '')}`;

it('the listener survives a stream that follows a GOAWAY with an error', async () => {
  const connection = await connectRaw(stack.port);
  connection.write(PREFACE + goAway(1) + frame(1, 4, 1, '\x83\x86\x01\x01a\x84') + frame(0, 0, 1, 'half'));
  await connection.waitForClose();
  expect((await sendRaw(stack.port, head('GET', '/bff/healthz', ''))).status).toBe(200);
});

const http2Stream = (stream) =>
  fc
    .tuple(
      oneOf('GET', 'POST', 'HEAD', 'CONNECT'),
      oneOf(...PATHS),
      oneOf(4, 5),
      fc.oneof(
        oneOf('', frame(0, 0, stream, 'half'), frame(0, 1, stream, 'all'), frame(3, 0, stream, '\0\0\0\x08')),
        oneOf(goAway(0), goAway(1), frame(8, 0, stream, '\0\0\0\0'), frame(0, 1, stream, '').repeat(2)),
        fc.tuple(fc.nat(9), fc.nat(5), oneOf(0, stream), noise).map((parts) => frame(...parts)),
      ),
    )
    .map(([method, path, flags, next]) => {
      const text = (value) => String.fromCharCode(value.length) + value;
      return [frame(1, flags, stream, `\x02${text(method)}\x86\x01\x01a\x04${text(path)}`), next];
    });
const http2 = fc.tuple(fc.constant([PREFACE]), ...[1, 3, 5].map(http2Stream));

const pipelined = fc.array(http1, { minLength: 1, maxLength: 3 });
const conversationsOf = (requests) =>
  fc.record({
    pieces: requests.map((all) => all.flat()),
    pauses: fc.array(oneOf(0, 0, 1, 10), { minLength: 8, maxLength: 8 }),
    ending: oneOf('end', 'destroy', 'resetAndDestroy'),
  });

async function converse(port, { pieces, pauses, ending }) {
  const { socket, write } = await connectRaw(port);
  for (const [index, piece] of pieces.entries()) {
    write(piece);
    // These pauses are part of the input: they decide what the gateway has done when the next bytes come.
    if (pauses[index]) await sleep(pauses[index]);
  }
  if (!socket.writableEnded) socket[ending]();
  return socket;
}

it.each([
  ['the listener over HTTP/1', stack.process, stack.port, stack.port, pipelined],
  ['the listener over HTTP/2', stack.process, stack.port, stack.port, http2],
  ['the admin listener', stack.process, stack.adminPort, stack.port, pipelined],
  ['the forward-auth listener', stack.process, stack.forwardAuthPort, stack.port, pipelined],
  ['an app that embeds the gateway', host, hostPort, hostPort, pipelined],
])(
  '%s goes on serving after generated requests',
  async (_name, child, port, publicPort, requests) => {
    const seed = Number(process.env.FUZZ_SEED ?? 7);
    const conversations = fc.sample(conversationsOf(requests), { seed, numRuns: RUNS });
    for (let from = 0; from < RUNS; from += AT_ONCE) {
      const sent = await Promise.allSettled(
        conversations.slice(from, from + AT_ONCE).map((one) => converse(port, one)),
      );
      const reply = await sendRaw(publicPort, head('GET', '/public/alive', '')).catch(() => ({}));
      for (const { value } of sent) value?.destroy();
      expect([reply.status, child.stderr], `seed ${seed}, from case ${from}`).toEqual([200, '']);
      expect(sent.filter(({ reason }) => reason)).toEqual([]);
    }
    expect(child.stdout.split('\n').filter((line) => line.includes('internal_error'))).toEqual([]);
  },
  120_000,
);
