import { once } from 'node:events';
import type { Http2Session } from 'node:http2';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { createServer as createTlsServer, type TlsOptions, Server as TlsServer } from 'node:tls';
import type { Address } from '../config/schema/scalars.js';
import { waitAtMost } from '../http/deadline.js';
import { reasonOf } from '../http/refusal.js';
import type { Certificates } from './certificates.js';
import type { ConnectionCap } from './connection-cap.js';
import { createHttp1Server, createHttp2Server, type Handlers, HEAD_TIMEOUT } from './http-servers.js';

const HTTP2_PREFACE = Buffer.from('PRI * HTTP/2.0');
const SOCKET_OPTIONS = {
  allowHalfOpen: true,
  noDelay: true,
  keepAlive: true,
  keepAliveInitialDelay: 60_000,
  highWaterMark: 64 * 1024,
};
const BACKLOG = 4096;

const CAUSES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is already in use; stop the other program or choose another port',
  EACCES: 'this user may not use the port; choose one above 1023',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the host name is unknown',
};

/** One port that serves HTTP/1.1 and HTTP/2: by ALPN with TLS, and by the first bytes without. */
export class Listener {
  port = 0;
  private readonly http1: ReturnType<typeof createHttp1Server>;
  private readonly http2: ReturnType<typeof createHttp2Server>;
  private readonly servers: Server[] = [];
  private readonly sockets = new Set<Socket>();
  private readonly sessions = new Set<Http2Session>();

  constructor(
    handlers: Handlers,
    private certificates?: Certificates,
    private readonly cap?: ConnectionCap,
  ) {
    this.http1 = createHttp1Server(handlers);
    this.http2 = createHttp2Server(handlers).on('session', (session) => {
      this.sessions.add(session.on('close', () => this.sessions.delete(session)));
    });
    // Each stream may take a connection to an upstream.
    this.http2.on('stream', () => cap?.noteArrival());
  }

  async listen({ host, port }: Address): Promise<void> {
    // Clients disagree on which address "localhost" is.
    const isLocalhost = /(^|\.)localhost$/.test(host ?? '');
    this.port = await this.bind(isLocalhost ? '127.0.0.1' : host, port);
    if (!isLocalhost) return;
    await this.bind('::1', this.port).catch((error) => {
      if (error.cause?.code === 'EADDRINUSE') throw error;
    });
  }

  useCertificates(certificates: Certificates): void {
    this.certificates = certificates;
    for (const server of this.servers) if (server instanceof TlsServer) server.setSecureContext(certificates.options);
  }

  stopAccepting(): void {
    for (const server of this.servers.splice(0)) server.close();
    // This closes its idle connections and stops its timers.
    this.http1.close(() => {});
    for (const session of this.sessions) session.close();
  }

  /** Gives what has been written a moment to leave. */
  async close(patience = 0): Promise<void> {
    this.stopAccepting();
    await waitAtMost(Promise.all([...this.sessions].map((session) => once(session, 'close'))), patience);
    for (const socket of this.sockets) socket.destroy();
  }

  private async bind(host: string | undefined, port: number): Promise<number> {
    const server = this.certificates
      ? this.createSecure(this.certificates)
      : createServer(SOCKET_OPTIONS, (socket) => this.peek(socket));
    server.on('connection', (socket: Socket) => {
      this.sockets.add(socket.on('close', () => this.sockets.delete(socket)));
      this.cap?.add(socket);
    });
    try {
      await once(server.listen({ host, port, backlog: BACKLOG }), 'listening');
    } catch (cause) {
      const explanation = CAUSES[(cause as NodeJS.ErrnoException).code ?? ''] ?? reasonOf(cause);
      throw new Error(`Cannot listen on ${host ? `${host}:` : 'port '}${port}: ${explanation}.`, { cause });
    }
    // Running out of file descriptors fails one accept, and must not end the process.
    this.servers.push(server.on('error', () => {}));
    return (server.address() as AddressInfo).port;
  }

  private createSecure(certificates: Certificates): Server {
    const options: TlsOptions = {
      ...SOCKET_OPTIONS,
      ...certificates.options,
      allowHalfOpen: false,
      ALPNProtocols: ['h2', 'http/1.1'],
      handshakeTimeout: HEAD_TIMEOUT,
      SNICallback: (name, done) => done(null, this.certificates?.contextFor(name)),
    };
    return createTlsServer(options, (socket) => this.handOver(socket, socket.alpnProtocol === 'h2')).on(
      'tlsClientError',
      (_error, socket) => socket.destroy(),
    );
  }

  private peek(socket: Socket): void {
    const drop = (): unknown => socket.destroy();
    const timer = setTimeout(drop, HEAD_TIMEOUT);
    const stopTimer = (): void => clearTimeout(timer);
    let seen: Buffer = Buffer.alloc(0);
    const look = (chunk: Buffer): void => {
      seen = seen.length > 0 ? Buffer.concat([seen, chunk]) : chunk;
      const isHttp2 = HTTP2_PREFACE.subarray(0, seen.length).equals(seen.subarray(0, HTTP2_PREFACE.length));
      if (isHttp2 && seen.length < HTTP2_PREFACE.length) return;
      stopTimer();
      socket.off('data', look).off('end', drop).off('error', drop).off('close', stopTimer).pause().unshift(seen);
      this.handOver(socket, isHttp2);
      if (!isHttp2) socket.resume();
    };
    socket.on('data', look).on('end', drop).on('error', drop).on('close', stopTimer);
  }

  private handOver(socket: Socket, isHttp2: boolean): void {
    socket.allowHalfOpen = !isHttp2;
    (isHttp2 ? this.http2 : this.http1).emit('connection', socket);
  }
}
