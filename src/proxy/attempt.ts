import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { Exchange } from '../http/exchange.js';
import type { HeaderList } from '../http/header-list.js';
import type { RequestBody } from '../http/request-body.js';

/** One try at one upstream. */
export interface Attempt {
  readonly exchange: Exchange;
  /** With the query. */
  readonly path: string;
  readonly host: string;
  readonly headers: HeaderList;
  readonly body?: RequestBody;
  /** Takes the upstream's head and gives the client's, or nothing if this reply is to be dropped. May throw. */
  onHead(status: number, headers: HeaderList): HeaderList | undefined;
}

/** The upstream's fault, as opposed to the client's. */
export class UpstreamFailure extends Error {
  constructor(
    message: string,
    /** False only if it is certain that the upstream did not act on the request. */
    readonly mayHaveArrived: boolean,
    readonly timedOut = false,
    /** The server is well and has refused this one request, which any caller can bring about. */
    readonly isOfOneCall = false,
  ) {
    super(message);
  }
}

/** A way to talk to one upstream. */
export interface Transport {
  /** Resolves when the reply has been passed on or dropped. Rejects with an `UpstreamFailure` or a `Refusal`. */
  send(attempt: Attempt): Promise<void>;
  /** Calls in flight finish first. */
  close(): void;
}

export type Timeouts = RouteConfig['timeouts'];
