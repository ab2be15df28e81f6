import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import type { TLSSocket } from 'node:tls';

/** What a request needs to know of its connection. */
export type Connection = Pick<TLSSocket, 'remoteAddress' | 'remotePort' | 'localPort'> &
  Partial<Pick<TLSSocket, 'getPeerCertificate'>>;

/**
 * An HTTP/2 request on the gateway's own listener, under the names of Node's requests. Node's compatibility layer would
 * add two more streams and a further frame to each call.
 */
export class StreamRequest {
  readonly httpVersionMajor = 2;
  readonly method?: string;
  readonly url?: string;

  constructor(
    readonly stream: ServerHttp2Stream,
    readonly headers: IncomingHttpHeaders,
    readonly rawHeaders: readonly string[],
    readonly socket: Connection,
  ) {
    this.method = headers[':method'];
    this.url = headers[':path'];
  }

  get aborted(): boolean {
    return this.stream.aborted;
  }

  get complete(): boolean {
    return this.stream.readableEnded || this.stream.closed;
  }
}
