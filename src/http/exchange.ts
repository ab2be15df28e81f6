import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Readable } from 'node:stream';
import { type SplitCookies, splitCookies } from './cookies.js';
import { Lifetime } from './lifetime.js';
import type { PublicUrl } from './public-url.js';
import type { Refusal } from './refusal.js';
import { type AnyResponse, Reply } from './reply.js';
import { randomSecret } from './secrets.js';
import { StreamRequest } from './stream-request.js';
import type { Peer } from './trusted-proxies.js';

export type NodeRequest = IncomingMessage | Http2ServerRequest;
/** A host app's request, or one from our own listener. */
export type AnyRequest = NodeRequest | StreamRequest;

/** How far a request got in the pipeline. The last two are the admin listener's: `poll` is the console refreshing itself. */
export type Step =
  'route' | 'endpoint' | 'identify' | 'csrf' | 'claims' | 'authorize' | 'token' | 'deliver' | 'admin' | 'poll';

/** What the steps have learned about a request, for its one line in the log and for the console. */
interface LogRecord {
  route?: string;
  sub?: string;
  upstream?: string;
  refusal?: Refusal;
  step: Step;
  /** The pipeline's `Resource` and `Caller`, whose types lie above this folder. */
  resource?: object;
  caller?: object;
  /** The name of the CSRF proof that was accepted. */
  proof?: string;
}

const ID_PREFIX = randomSecret(9).replace(/[-_]/g, 'x');
let requestCount = 0;

/** Express cuts its mount path off `url`. */
export const targetOf = (request: AnyRequest): string =>
  (request as { originalUrl?: string }).originalUrl ?? request.url ?? '';

export const askedHostOf = (peer: Peer, headers: IncomingHttpHeaders): string =>
  peer.host ?? (headers[':authority'] as string | undefined) ?? headers.host ?? '';

export const hostnameOf = (host: string): string => host.toLowerCase().replace(/\.?(:\d*)?$/, '');

/**
 * One request, the same for HTTP/1.1, HTTP/2 and WebSocket handshakes. Its own fields say what was asked for, and are
 * settled once it has a route. Later steps write to `reply`, `lifetime` and `record`.
 */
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
  /** The name of its site. Absent for the main one. */
  site?: string = undefined;
  /** What its host is to the site: the host of `publicUrl`, one that shares the sign-in, or one without sessions. */
  hostRole: 'main' | 'shared' | 'public' = 'main';
  /** The host that the route table has settled on, for the rules and for the upstream. */
  host = '';
  path = '';
  /** With its "?", or empty. */
  query = '';
  /** Set for a WebSocket handshake: the bytes that came after it. */
  upgradeHead?: Buffer = undefined;
  isWebSocket = false;
  awaitsContinue = false;

  readonly lifetime = new Lifetime();
  readonly record: LogRecord = {
    route: undefined,
    sub: undefined,
    upstream: undefined,
    refusal: undefined,
    step: 'route',
    resource: undefined,
    caller: undefined,
    proof: undefined,
  };
  readonly reply: Reply;

  private splitCookies?: SplitCookies = undefined;

  constructor(
    readonly request: AnyRequest,
    response: AnyResponse,
    readonly peer: Peer,
    /** The site's URL on the host whose cookies the request carries. */
    public publicUrl: PublicUrl,
  ) {
    this.id = peer.requestId ?? `${ID_PREFIX}-${(++requestCount).toString(36)}`;
    this.headers = request.headers;
    this.method = request.method ?? '';
    this.target = targetOf(request);
    this.isHostRelayed = peer.host !== undefined;
    this.askedHost = askedHostOf(peer, this.headers);
    this.reply = new Reply(this, response);
    // Node tells of the close of an HTTP/2 HEAD only after end(), however the stream ended.
    if (this.method === 'HEAD' && 'stream' in response) response.stream.once('close', () => response.end());
  }

  /** The request's body. */
  get source(): Readable {
    return this.request instanceof StreamRequest ? this.request.stream : this.request;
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

  header(name: string): string | undefined {
    const value = this.headers[name];
    return Array.isArray(value) ? value.join(', ') : value;
  }

  cookie(name: string): string | undefined {
    return this.cookies.ours.find((cookie) => cookie.name === name)?.value;
  }
}
