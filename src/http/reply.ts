import { type IncomingMessage, ServerResponse, STATUS_CODES } from 'node:http';
import {
  type Http2ServerRequest,
  type Http2ServerResponse,
  type OutgoingHttpHeaders,
  type ServerHttp2Stream,
  type ServerStreamResponseOptions,
  sensitiveHeaders,
} from 'node:http2';
import type { Socket } from 'node:net';
import type { Duplex, Writable } from 'node:stream';
import { foldHeaders, type HeaderList, headerIn } from './header-list.js';
import type { Lifetime } from './lifetime.js';
import type { CheckedUrl } from './public-url.js';
import { Refusal } from './refusal.js';
import type { StreamRequest } from './stream-request.js';

export type NodeResponse = ServerResponse | Http2ServerResponse;
/** A host app's response, or a bare HTTP/2 stream of our own listener. */
export type AnyResponse = NodeResponse | ServerHttp2Stream;

/** What a reply needs of its exchange. */
interface Asked {
  readonly id: string;
  readonly method: string;
  readonly isHttp2: boolean;
  readonly request: IncomingMessage | Http2ServerRequest | StreamRequest;
  readonly lifetime: Lifetime;
  readonly record: { refusal?: Refusal };
}

/** How a site's own pages look. Each URL is ready for an attribute. */
export interface PageStyle {
  readonly name?: string;
  readonly logoUrl?: string;
  readonly stylesheetUrl?: string;
}

/** What a site gives to the replies that the gateway writes itself. */
export interface SiteReplies {
  readonly defaultHeaders: readonly (readonly [string, string])[];
  readonly pageStyle: PageStyle;
  /** Its front end hands the body of a 401 back in a URL. */
  readonly quotesProblems?: boolean;
}

export const BODY_IDLE = 5 * 60_000;

const SMALL_BODY = 8 * 1024;
/** No two replies share its value, so keeping it in HPACK's table would only cost time and push other headers out. */
const NEVER_INDEXED = ['x-request-id'];
const NO_SITE: SiteReplies = { defaultHeaders: [], pageStyle: {} };

/** Once a host app has set a header or wrapped `writeHead`, a list loses all but the last of a repeated name. */
const isUntouched = (response: ServerResponse): boolean =>
  response.writeHead === ServerResponse.prototype.writeHead && response.getHeaderNames().length === 0;

/** Node throws at a reply to a stream that is gone but has not told of its close yet. */
function respond(
  stream: ServerHttp2Stream,
  status: number,
  headers: HeaderList,
  options: ServerStreamResponseOptions,
): void {
  if (stream.destroyed || stream.closed) return;
  const head: OutgoingHttpHeaders & { [key: symbol]: string[] } = foldHeaders(headers);
  head[':status'] = status;
  head[sensitiveHeaders] = NEVER_INDEXED;
  stream.respond(head, options);
}

/** The way back to the client. */
export class Reply {
  /** Zero until the head has been written. */
  status = 0;
  /** Added to whichever reply goes out. */
  readonly headers: HeaderList = [];
  site = NO_SITE;
  corsOrigin?: string = undefined;
  /** How long the client may leave our reply unread. */
  idle = BODY_IDLE;
  /** The reply states no length, so it may be a stream of a kind that we do not know. */
  isOpenEnded = false;
  /** An upstream's event stream, which states no length. */
  isEventStream = false;
  /** A handler of the host app writes this reply. */
  isByHostApp = false;
  /** Reports a failure in the protocol's own way after the head has gone, where it has one. */
  endWithTrailers?: (trailers: HeaderList) => void = undefined;

  /** When the last bytes were handed over. The call is open until the client has taken them. */
  private endedAt = Infinity;
  private encoder?: Duplex = undefined;

  constructor(
    private readonly exchange: Asked,
    readonly response: AnyResponse,
  ) {}

  get body(): Writable {
    return this.encoder ?? this.response;
  }

  /** Whatever is written to `body` from now on goes through this, such as to be compressed. */
  encodeWith(encoder: Duplex): void {
    const target: Writable = this.response;
    this.encoder = encoder.on('error', () => this.cut());
    target.on('close', () => encoder.destroy());
    encoder.pipe(target);
  }

  setCookie(header: string): void {
    this.headers.push('set-cookie', header);
  }

  /** Mutates and keeps `headers`: the caller must not reuse the array. */
  writeHead(status: number, headers: HeaderList, waitForTrailers = false): void {
    this.complete(status, headers);
    const response = this.response as ServerResponse;
    if ('respond' in this.response) respond(this.response, status, headers, { waitForTrailers });
    else if (this.exchange.isHttp2) this.setHead(status, headers).flushHeaders();
    else if (isUntouched(response)) response.writeHead(status, STATUS_CODES[status] ?? 'Unknown', headers);
    else this.setHead(status, headers).writeHead(status);
  }

  writeContinue(): void {
    const { response } = this;
    if (!('respond' in response)) response.writeContinue();
    else if (!response.closed && !response.destroyed && !response.headersSent)
      response.additionalHeaders({ ':status': 100 });
  }

  /** Ends an HTTP/2 reply whose head was written with `waitForTrailers`. */
  sendTrailers(trailers: HeaderList): void {
    const response = this.response as Http2ServerResponse | ServerHttp2Stream;
    const folded = foldHeaders(trailers);
    if ('respond' in response) response.once('wantTrailers', () => response.closed || response.sendTrailers(folded));
    else response.addTrailers(folded);
    this.end();
  }

  /** Answers a WebSocket handshake and hands over its socket. */
  switchProtocols(headers: HeaderList): Socket {
    this.complete(101, headers);
    const { socket } = this.exchange.request as IncomingMessage;
    const lines = headers.map((text, index) => (index % 2 ? `${text}\r\n` : `${text}: `));
    socket.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join('')}\r\n`, 'latin1');
    return socket;
  }

  /** Sends a whole reply. Without a body HTTP/2 sends one frame, as gRPC needs for a bare status. */
  send(status: number, headers: HeaderList, body?: string | Buffer): void {
    for (const [name, value] of this.site.defaultHeaders)
      if (headerIn(headers, name) === undefined) headers.push(name, value);
    // Node 20 throws at a reply to a stream that is gone but has not told of its close yet.
    if ('stream' in this.response && (this.response.stream.destroyed || this.response.stream.closed)) {
      this.complete(status, headers);
      return;
    }
    if (body === undefined && 'respond' in this.response) {
      respond(this.response, status, this.complete(status, headers), { endStream: true });
      return;
    }
    if (body === undefined && this.exchange.isHttp2) {
      this.setHead(status, this.complete(status, headers)).end();
      return;
    }
    const mayHaveBody = status !== 204 && status !== 304;
    if (mayHaveBody) headers.push('content-length', String(Buffer.byteLength(body ?? '')));
    this.writeHead(status, headers);
    this.end(body);
  }

  end(last?: string | Buffer): void {
    if (last === undefined || this.exchange.request.method === 'HEAD') this.body.end();
    else if (this.exchange.isHttp2 || this.isOpenEnded || typeof last === 'string' || last.length > SMALL_BODY)
      this.body.end(last);
    else {
      // Node joins text to the head. Sent before end() adds its empty write, that is one plain write and no vector.
      this.body.write(last.toString('latin1'), 'latin1');
      (this.exchange.request as IncomingMessage).socket.uncork();
      this.body.end();
    }
    // Also with nothing in the buffer: an encoder may hold the rest, and HTTP/2 needs a window even for the end.
    this.endedAt = performance.now();
  }

  /** Called now and then for every open call, which costs less than a timer for each reply's end. */
  cutIfUnread(now: number): void {
    if (now - this.endedAt > this.idle) this.cutAsUnread();
  }

  /** Calls back once the client has read what we wrote, or has gone. One that has stopped reading is cut. */
  awaitClient(then: () => void): void {
    const timer = setTimeout(() => this.cutAsUnread(), this.idle);
    const moved = (): void => {
      clearTimeout(timer);
      this.body.off('drain', moved).off('close', moved);
      then();
    };
    this.body.on('drain', moved).on('close', moved);
  }

  json(value: unknown): void {
    this.send(200, ['content-type', 'application/json', 'cache-control', 'no-store'], JSON.stringify(value));
  }

  redirect(url: CheckedUrl): void {
    this.send(this.exchange.method === 'POST' ? 303 : 302, ['location', url, 'cache-control', 'no-store']);
  }

  /** Ends a reply so that the client can tell that it is incomplete. */
  cut(): void {
    if (this.exchange.isHttp2) {
      this.response.destroy(new Error('The reply was cut'));
      return;
    }
    const { socket, httpVersion } = this.exchange.request as IncomingMessage;
    // To HTTP/1.0, which nginx speaks by default, a plain close is a proper end.
    if (httpVersion === '1.0' && !('encrypted' in socket) && socket.remotePort) socket.resetAndDestroy();
    else socket.destroy();
  }

  private cutAsUnread(): void {
    this.exchange.record.refusal = new Refusal('request_timeout', 'The client stopped reading the reply.');
    this.cut();
  }

  private complete(status: number, headers: HeaderList): HeaderList {
    this.status = status;
    headers.push('x-request-id', this.exchange.id);
    if (this.corsOrigin) {
      const names = new Set(headers.filter((text, index) => index % 2 === 0 && text !== 'set-cookie'));
      headers.push('access-control-allow-origin', this.corsOrigin, 'access-control-allow-credentials', 'true');
      headers.push('access-control-expose-headers', [...names].join(', '));
    }
    for (const text of this.headers) headers.push(text);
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
