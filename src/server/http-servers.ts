import { createServer, IncomingMessage, type Server } from 'node:http';
import { constants, createServer as createHttp2, type Http2Server, type ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { AnyRequest } from '../http/exchange.js';
import type { AnyResponse, NodeResponse } from '../http/reply.js';
import { StreamRequest } from '../http/stream-request.js';

export interface Handlers {
  request(request: AnyRequest, response: AnyResponse, awaitsContinue: boolean): void;
  /** Without it, a WebSocket handshake is an ordinary request. */
  upgrade?(request: IncomingMessage, socket: Socket, head: Buffer): void;
}

export const HEAD_TIMEOUT = 10_000;
const LARGEST_HEAD = 32 * 1024;
/** Longer than the 60 s of common load balancers, so that they close first. */
const KEEP_ALIVE = 75_000;
const MOST_PIPELINED = 64;
const STREAMS_PER_CONNECTION = 256;
const RESETS = { most: 500, within: 10_000 };

/** Node hands over the socket for any `Upgrade`, and Java's client offers h2c with ordinary requests. */
class Request extends IncomingMessage {
  declare private wantsUpgrade: boolean;

  get upgrade(): boolean {
    return (
      this.wantsUpgrade &&
      (this.method === 'CONNECT' || (this.method === 'GET' && this.headers.upgrade?.toLowerCase() === 'websocket'))
    );
  }

  set upgrade(wanted: boolean) {
    this.wantsUpgrade = wanted;
  }
}

const ignore = (): void => {};

const queued = new WeakMap<Socket, { count: number }>();

/** A pipelined request waits for the connection, or one client could open any number of calls upstream. */
function queue(socket: Socket, response: NodeResponse, serve: () => void): void {
  const waiting = queued.get(socket) ?? { count: 0 };
  queued.set(socket, waiting);
  // Node would go on reading requests into memory.
  if (++waiting.count > MOST_PIPELINED) socket.destroy();
  response.once('socket', () => {
    waiting.count--;
    queueMicrotask(serve);
  });
}

export function createHttp1Server(handlers: Handlers): Server {
  const server = createServer({
    IncomingMessage: Request,
    maxHeaderSize: LARGEST_HEAD,
    headersTimeout: HEAD_TIMEOUT,
    connectionsCheckingInterval: 1000,
    keepAliveTimeout: KEEP_ALIVE,
    // An upload has no total deadline, only an idle one.
    requestTimeout: 0,
  });
  // The size limit is enough. Past a limit on their number, Node would drop headers without a word.
  server.maxHeadersCount = 0;
  const inTurn = (awaitsContinue: boolean) => (request: IncomingMessage, response: NodeResponse) => {
    if (response.socket) handlers.request(request, response, awaitsContinue);
    else queue(request.socket, response, () => handlers.request(request, response, awaitsContinue));
  };
  server.on('request', inTurn(false)).on('checkContinue', inTurn(true));
  if (handlers.upgrade) server.on('upgrade', handlers.upgrade);
  // It is fed connections and never listens, but enforces its timeouts only after this event.
  server.emit('listening');
  return server;
}

/**
 * On a client's GOAWAY, Node ends the session from inside nghttp2's callback, and nghttp2 then goes on with the bytes that
 * it has. That can abort Node 20 and 22 or corrupt their heap. Ending it from a callback of ours can make Node loop.
 */
function deferEnding(session: ServerHttp2Session): void {
  const destroy = session.destroy.bind(session);
  const close = session.close.bind(session);
  session.close = (callback) => void setImmediate(close, callback);
  session.destroy = (error, code) => void setImmediate(destroy, error, code);
}

function limitSession(session: ServerHttp2Session): void {
  let open = 0;
  let resets = { count: 0, since: -Infinity };
  const closeIfIdle = (): unknown => open === 0 && session.destroy();
  // A timer of our own: pings would keep Node's idle timeout from ever firing.
  let idle = setTimeout(closeIfIdle, HEAD_TIMEOUT).unref();
  session.on('close', () => clearTimeout(idle));
  session.once('stream', () => {
    clearTimeout(idle);
    idle = setTimeout(closeIfIdle, KEEP_ALIVE).unref();
  });
  session.on('stream', (stream) => {
    open++;
    stream.on('close', () => {
      if (--open === 0) idle.refresh();
      // A reset may carry the code NO_ERROR too.
      if (stream.rstCode === constants.NGHTTP2_NO_ERROR && stream.sentHeaders && !stream.aborted) return;
      // Opening and resetting streams costs a client nothing, and gets round the limit on open ones.
      if (performance.now() - resets.since > RESETS.within) resets = { count: 0, since: performance.now() };
      if (++resets.count === RESETS.most + 1)
        session.destroy(new Error('too many resets'), constants.NGHTTP2_ENHANCE_YOUR_CALM);
    });
  });
}

function serveStreams(session: ServerHttp2Session, handlers: Handlers): void {
  // Read once: a session's socket is a proxy object, and slow to ask.
  const socket = session.socket as TLSSocket;
  const { remoteAddress, remotePort, localPort } = socket;
  const connection = { remoteAddress, remotePort, localPort, getPeerCertificate: socket.getPeerCertificate };
  session.on('stream', (stream, headers, _flags, rawHeaders: string[] = []) => {
    stream.on('error', ignore);
    // After a reset with NO_ERROR, Node keeps a stream until its body has been read, which may be never.
    stream.on('aborted', () => setImmediate(() => stream.destroy()));
    const expectation = headers.expect?.toLowerCase();
    const status =
      headers[':method'] === 'CONNECT' ? 405 : expectation && expectation !== '100-continue' ? 417 : undefined;
    if (status) {
      // Its reset may have come in the same bytes, and Node would throw at a reply.
      if (stream.closed || stream.destroyed) return;
      stream.respond({ ':status': status }, { endStream: true });
      // Node would wait for the end of a HEAD's body.
      setImmediate(() => stream.close());
    } else handlers.request(new StreamRequest(stream, headers, rawHeaders, connection), stream, Boolean(expectation));
  });
}

export function createHttp2Server(handlers: Handlers): Http2Server {
  const server = createHttp2({
    settings: { maxConcurrentStreams: STREAMS_PER_CONNECTION, maxHeaderListSize: LARGEST_HEAD },
    maxHeaderListPairs: 512,
    // The end of a gRPC upload is confirmed by a ping.
    maxOutstandingPings: STREAMS_PER_CONNECTION,
    // Far above any head that an upstream may send: Node ends the whole connection over one that it cannot send.
    maxSendHeaderBlockLength: 2 ** 20,
    // Each stream may hold a window's worth for a slow reader.
    maxSessionMemory: 64,
  });
  return server
    .on('session', deferEnding)
    .on('session', limitSession)
    .on('session', (session) => serveStreams(session, handlers));
}
