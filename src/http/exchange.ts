import { type IncomingHttpHeaders, type IncomingMessage, ServerResponse, STATUS_CODES } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import { type SplitCookies, splitCookies } from './cookies.js';
import { foldHeaders, type HeaderList, headerIn } from './header-list.js';
import type { CheckedUrl } from './public-url.js';
import { Refusal } from './refusal.js';
import { randomSecret } from './secrets.js';
import type { Peer } from './trusted-proxies.js';

export type NodeRequest = IncomingMessage | Http2ServerRequest;
export type NodeResponse = ServerResponse | Http2ServerResponse;

export const BODY_IDLE = 5 * 60_000;

const SMALL_BODY = 8 * 1024;
const ID_PREFIX = randomSecret(9).replace(/[-_]/g, 'x');
let requestCount = 0;

/** Express cuts its mount path off `url`. */
export const targetOf = (request: NodeRequest): string =>
  (request as { originalUrl?: string }).originalUrl ?? request.url ?? '';

export const askedHostOf = (peer: Peer, headers: IncomingHttpHeaders): string =>
  peer.host ?? (headers[':authority'] as string | undefined) ?? headers.host ?? '';

export const hostnameOf = (host: string): string => host.toLowerCase().replace(/\.?(:\d*)?$/, '');

/** Once a host app has set a header or wrapped `writeHead`, a list loses all but the last of a repeated name. */
const isUntouched = (response: ServerResponse): boolean =>
  response.writeHead === ServerResponse.prototype.writeHead && response.getHeaderNames().length === 0;

/** One request and its reply, the same for HTTP/1.1, HTTP/2 and WebSocket handshakes. */
export class Exchange {
  readonly id: string;
  readonly startedAt = performance.now();
  readonly headers: IncomingHttpHeaders;
  method: string;
  /** The path and query as they arrived. */
  target: string;
  /** As the client or a trusted proxy gave it. Only the route table may judge by it. */
  askedHost: string;
  isHostRelayed: boolean;
  /** The host that the route table has settled on, for the rules and for the upstream. */
  host = '';
  path = '';
  /** With its "?", or empty. */
  query = '';
  /** Set for a WebSocket handshake: the bytes that came after it. */
  upgradeHead?: Buffer = undefined;
  isWebSocket = false;
  awaitsContinue = false;
  /** The request has been let through to a handler of the host app. */
  isHostsReply = false;

  /** Added to whichever reply goes out. */
  readonly replyHeaders: HeaderList = [];
  corsOrigin?: string = undefined;
  closed = false;
  /** How long the client may leave our reply unread. */
  idle = BODY_IDLE;
  /** The reply states no length, so it may be a stream of a kind that we do not know. */
  isOpenEnded = false;
  /** A WebSocket, an event stream or a gRPC call: it has no natural end. */
  streaming = false;
  /** What the call lives on: it is cut when one of these sessions ends or a token expires. */
  readonly sessionIds: string[] = [];
  tokenExpiresAt?: number = undefined;
  interruption?: Refusal = undefined;
  /** Set by whoever is at work on the reply; told when the client leaves or the call is cut. */
  onInterrupt?: (refusal: Refusal) => void = undefined;
  /** Reports a failure in the protocol's own way after the head has gone, where it has one. */
  endWithTrailers?: (trailers: HeaderList) => void = undefined;

  /** For the log record. */
  status = 0;
  route?: string = undefined;
  sub?: string = undefined;
  upstream?: string = undefined;
  refusal?: Refusal = undefined;

  private splitCookies?: SplitCookies = undefined;

  constructor(
    readonly request: NodeRequest,
    readonly response: NodeResponse,
    readonly peer: Peer,
    /** Added to the gateway's own replies that lack them. */
    private readonly ownHeaders: readonly (readonly [string, string])[] = [],
  ) {
    this.id = peer.requestId ?? `${ID_PREFIX}-${(++requestCount).toString(36)}`;
    this.headers = request.headers;
    this.method = request.method ?? '';
    this.target = targetOf(request);
    this.isHostRelayed = peer.host !== undefined;
    this.askedHost = askedHostOf(peer, this.headers);
    // Node tells of the close of an HTTP/2 HEAD only after end(), however the stream ended.
    if (this.method === 'HEAD' && 'stream' in response) response.stream.once('close', () => response.end());
  }

  get cookies(): SplitCookies {
    this.splitCookies ??= splitCookies(this.headers.cookie);
    return this.splitCookies;
  }

  get askedHostname(): string {
    return hostnameOf(this.askedHost);
  }

  get isHttp2(): boolean {
    return this.request.httpVersionMajor === 2;
  }

  get hasBody(): boolean {
    if (this.isHttp2) return !(this.request as Http2ServerRequest).stream.endAfterHeaders;
    return this.headers['transfer-encoding'] !== undefined || Number(this.headers['content-length']) > 0;
  }

  get body(): Writable {
    return this.response;
  }

  header(name: string): string | undefined {
    const value = this.headers[name];
    return Array.isArray(value) ? value.join(', ') : value;
  }

  cookie(name: string): string | undefined {
    return this.cookies.ours.find((cookie) => cookie.name === name)?.value;
  }

  setCookie(header: string): void {
    this.replyHeaders.push('set-cookie', header);
  }

  /** A host app may pass a request through several guards, and each one's caller counts. */
  dependOn(sessionId: string | undefined, tokenExpiresAt: number | undefined): void {
    if (sessionId && !this.sessionIds.includes(sessionId)) this.sessionIds.push(sessionId);
    if (tokenExpiresAt) this.tokenExpiresAt = Math.min(tokenExpiresAt, this.tokenExpiresAt ?? Infinity);
  }

  interrupt(refusal: Refusal): void {
    if (this.interruption) return;
    this.interruption = refusal;
    this.onInterrupt?.(refusal);
  }

  /** Takes `headers` over. */
  writeHead(status: number, headers: HeaderList): void {
    this.complete(status, headers);
    const response = this.response as ServerResponse;
    if (this.isHttp2) this.setHead(status, headers).flushHeaders();
    else if (isUntouched(response)) response.writeHead(status, STATUS_CODES[status] ?? 'Unknown', headers);
    else this.setHead(status, headers).writeHead(status);
  }

  /** Answers a WebSocket handshake and hands over its socket. */
  switchProtocols(headers: HeaderList): Socket {
    this.complete(101, headers);
    const lines = headers.map((text, index) => (index % 2 ? `${text}\r\n` : `${text}: `));
    this.request.socket.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join('')}\r\n`, 'latin1');
    return this.request.socket;
  }

  /** Sends a whole reply. Without a body HTTP/2 sends one frame, as gRPC needs for a bare status. */
  reply(status: number, headers: HeaderList, body?: string | Buffer): void {
    for (const [name, value] of this.ownHeaders) if (headerIn(headers, name) === undefined) headers.push(name, value);
    if (body === undefined && this.isHttp2) {
      this.setHead(status, this.complete(status, headers)).end();
      return;
    }
    const mayHaveBody = status !== 204 && status !== 304;
    if (mayHaveBody) headers.push('content-length', String(Buffer.byteLength(body ?? '')));
    this.writeHead(status, headers);
    this.end(body);
  }

  end(last?: string | Buffer): void {
    if (last === undefined || this.request.method === 'HEAD') this.body.end();
    else if (this.isHttp2 || this.isOpenEnded || typeof last === 'string' || last.length > SMALL_BODY)
      this.body.end(last);
    else {
      // Node joins text to the head. Sent before end() adds its empty write, that is one plain write and no vector.
      this.body.write(last.toString('latin1'), 'latin1');
      this.request.socket.uncork();
      this.body.end();
    }
    if (this.body.writableLength > 0 && !this.closed) this.awaitClient();
  }

  /** Calls back once the client has read what we wrote, or has gone. One that has stopped reading is cut. */
  awaitClient(then?: () => void): void {
    const timer = setTimeout(() => {
      this.refusal = new Refusal('request_timeout', 'The client stopped reading the reply.');
      this.cut();
    }, this.idle);
    const moved = (): void => {
      clearTimeout(timer);
      this.body.off('drain', moved).off('close', moved);
      then?.();
    };
    this.body.on('drain', moved).on('close', moved);
  }

  json(value: unknown, status = 200): void {
    this.reply(status, ['content-type', 'application/json', 'cache-control', 'no-store'], JSON.stringify(value));
  }

  redirect(url: CheckedUrl): void {
    this.reply(this.method === 'POST' ? 303 : 302, ['location', url, 'cache-control', 'no-store']);
  }

  /** Ends a reply so that the client can tell that it is incomplete. */
  cut(): void {
    if (this.isHttp2) {
      this.response.destroy(new Error('The reply was cut'));
      return;
    }
    const { socket, httpVersion } = this.request;
    // To HTTP/1.0, which nginx speaks by default, a plain close is a proper end.
    if (httpVersion === '1.0' && !('encrypted' in socket) && socket.remotePort) socket.resetAndDestroy();
    else socket.destroy();
  }

  private complete(status: number, headers: HeaderList): HeaderList {
    this.status = status;
    headers.push('x-request-id', this.id);
    if (this.corsOrigin) {
      const names = new Set(headers.filter((text, index) => index % 2 === 0 && text !== 'set-cookie'));
      headers.push('access-control-allow-origin', this.corsOrigin, 'access-control-allow-credentials', 'true');
      headers.push('access-control-expose-headers', [...names].join(', '));
    }
    for (const text of this.replyHeaders) headers.push(text);
    return headers;
  }

  private setHead(status: number, headers: HeaderList): ServerResponse {
    const response = this.response as ServerResponse;
    response.statusCode = status;
    for (const [name, value] of Object.entries(foldHeaders(headers))) {
      // Ours replace a host app's, but for the two that are lists of everybody's.
      if (name === 'set-cookie') response.appendHeader(name, value);
      else
        response.setHeader(name, name === 'vary' ? [response.getHeader(name) ?? [], value].flat().join(', ') : value);
    }
    return response;
  }
}
