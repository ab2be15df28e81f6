// What would end the process shows here as an unhandled error, which fails the run.
import { once } from 'node:events';
import { connect, constants } from 'node:http2';
import { afterEach, describe, expect, it, onTestFinished } from 'vitest';
import { startStack } from '../support/gateway.js';
import { frame } from '../support/grpc.js';
import { answer, connectHttp2, GRPC_HEAD, startHttp2Upstream, statusOf } from '../support/http2.js';
import { pollUntil } from '../support/poll.js';
import { connectRaw } from '../support/raw.js';
import { recordOf } from '../support/wire.js';

const bare = await startHttp2Upstream();
const { port, logs } = await startStack({
  config: ({ upstream }) => ({
    routes: [
      { path: '/open', api: upstream.url, auth: 'none' },
      { path: '/test.Bare', grpc: bare.url, auth: 'none' },
      { path: '/test.Idle', grpc: bare.url, auth: 'none', timeouts: { idle: '300ms' } },
    ],
  }),
});
const MESSAGE = frame(Buffer.alloc(1));
afterEach(() => bare.reset());

const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
const [HEADERS, RST_STREAM, SETTINGS, END_HEADERS] = [1, 3, 4, 4];
const frameOf = (type: number, flags: number, id: number, bytes: number[] = []) =>
  Buffer.from([0, 0, bytes.length, type, flags, 0, 0, 0, id, ...bytes]);
const literals = (headers) =>
  Object.entries(headers).flatMap((pair) => [0, ...pair.flatMap((text) => [text.length, ...Buffer.from(text)])]);
const TARGET = { ':scheme': 'http', ':authority': 'a', ':path': '/test.Bare/Chat' };

describe('a client', () => {
  it('may end an empty body with a frame of its own, as Firefox does', async () => {
    const { session } = connectHttp2(port);
    const stream = session.request({ ':method': 'PUT', ':path': '/open', 'content-length': 0 }, { endStream: false });
    expect((await once(stream.end().resume(), 'response'))[0][':status']).toBe(200);
  });

  it.each([
    ['CONNECT', { ':method': 'CONNECT', ':authority': 'a:1' }],
    ['an unknown Expect', { ':method': 'POST', ...TARGET, expect: 'more' }],
    ['HEAD', { ':method': 'HEAD', ...TARGET }],
  ])('may reset %s in the first bytes of its connection', async (_, headers) => {
    const { socket } = await connectRaw(port);
    socket.write(
      Buffer.concat([
        PREFACE,
        frameOf(SETTINGS, 0, 0),
        frameOf(HEADERS, END_HEADERS, 1, literals(headers)),
        frameOf(RST_STREAM, 0, 1, [0, 0, 0, constants.NGHTTP2_CANCEL]),
      ]),
    );
    await once(socket, 'data');
    socket.destroy();
    expect(statusOf(await connectHttp2(port).run('/test.Bare/Chat', MESSAGE))).toBe('0');
  });

  it.each(['POST', 'HEAD'])('cannot keep a %s open that got 417', async (method) => {
    const { session } = connectHttp2(port);
    const stream = session.request({ ':method': method, ':path': '/', expect: 'more' }, { endStream: false }).resume();
    expect((await once(stream, 'response'))[0][':status']).toBe(417);
    await pollUntil('the stream to close', () => stream.closed);
  });

  it.each(['grpc', 'grpc-web'])('is cut when it does not read the end of a %s reply', async (flavour) => {
    const session = connect(`http://127.0.0.1:${port}`, { settings: { initialWindowSize: 0 } });
    onTestFinished(() => session.destroy());
    const path = `/test.Idle/${flavour}`;
    const stream = session.request({ ':method': 'POST', ':path': path, 'content-type': `application/${flavour}` });
    stream.on('error', () => {}).end(MESSAGE);
    expect((await recordOf(logs, path)).code).toBe('request_timeout');
  });

  it('ends its call by a reset with NO_ERROR, though its upload is still unread', async () => {
    bare.handler = (stream) => stream.pause().respond(GRPC_HEAD);
    const { socket } = await connectRaw(port);
    onTestFinished(() => void socket.destroy());
    const head = { ':method': 'POST', ...TARGET, ':path': '/test.Bare/Reset', 'content-type': 'application/grpc' };
    socket.write(Buffer.concat([PREFACE, frameOf(SETTINGS, 0, 0), frameOf(HEADERS, END_HEADERS, 1, literals(head))]));
    await pollUntil('the call to arrive', () => bare.streams[0]);
    // With no window at the upstream, the first chunk blocks and the others stay unread.
    await new Promise((resolve) => bare.streams[0].stream.session.settings({ initialWindowSize: 0 }, resolve));
    const data = Array.from({ length: 200 }, () => frameOf(0, 0, 1, [...frame(Buffer.alloc(245))]));
    socket.write(Buffer.concat([...data, frameOf(RST_STREAM, 0, 1, [0, 0, 0, constants.NGHTTP2_NO_ERROR])]));
    onTestFinished(() => bare.sessions.forEach((session) => void session.destroy()));
    await recordOf(logs, '/Reset');
    await pollUntil('the upstream to be told', () => bare.streams[0].stream.closed);
  });
});

it('a gRPC upstream may push no stream, whose reset nobody would hear', async () => {
  let mayPush: boolean | undefined;
  bare.handler = (stream) => {
    mayPush = stream.pushAllowed;
    if (!mayPush) return answer(stream, MESSAGE);
    stream.pushStream({ ':path': '/pushed' }, (_error, pushed) => {
      pushed.on('error', () => {}).on('close', () => answer(stream, MESSAGE));
      setImmediate(() => pushed.destroy(new Error('reset')));
    });
  };
  expect([statusOf(await connectHttp2(port).run('/test.Bare/Chat', MESSAGE)), mayPush]).toEqual(['0', false]);
});
