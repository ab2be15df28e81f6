import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Dispatcher, errors } from 'undici';
import { createBatch } from '../http/batch.js';
import { type HeaderList, headerIn, withoutTrailingBlanks } from '../http/header-list.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { type Attempt, type Timeouts, UpstreamFailure } from './attempt.js';
import { ConnectTimeout } from './connector.js';
import { isBodiless } from './response-headers.js';
import { tunnel } from './tunnel.js';

const EVENT_STREAM = /^text\/event-stream/i;
const COMPRESSED = /gzip|deflate|compress/i;
/** Each one restarts the wait for the first byte. */
export const MOST_INTERIM_REPLIES = 100;
const NO_BYTES: Buffer = Buffer.alloc(0);
const MOST_HELD_BYTES = 16 * 1024;
/** HTTP/2 sends nothing before the turn of the event loop ends, so its own mark would pause a reply at every chunk. */
const MOST_UNSENT_BYTES = 128 * 1024;

const withOtherReplies = createBatch();

type Controller = Dispatcher.DispatchController;
type ParsedHeaders = Readonly<Record<string, string | string[] | undefined>>;

/** What has come of a reply in this turn of the event loop. Most replies come whole. */
interface Held {
  readonly status: number;
  readonly headers: ParsedHeaders;
  body: Buffer;
  isComplete: boolean;
}

/** undici has decoded the headers as Latin-1 already, so `controller.rawHeaders` would be the same work again. */
function listOf(parsed: ParsedHeaders): HeaderList {
  const list: HeaderList = [];
  for (const name of Object.keys(parsed)) {
    const values = parsed[name] ?? [];
    // undici leaves the blanks after a value, which HTTP/2 forbids.
    if (typeof values === 'string') list.push(name, withoutTrailingBlanks(values));
    else for (const value of values) list.push(name, withoutTrailingBlanks(value));
  }
  return list;
}

/** Passes one reply on. */
export class Relay implements Dispatcher.DispatchHandler {
  private controller?: Controller;
  private interimReplies = 0;
  private held?: Held;
  private stopped = false;

  constructor(
    private readonly attempt: Attempt,
    private readonly connection: { readonly socket?: Socket },
    private readonly timeouts: Timeouts,
    private readonly done: (reusable: boolean, error?: unknown) => void,
  ) {
    attempt.exchange.lifetime.onInterrupt((refusal) => this.stop(refusal));
  }

  onRequestStart(controller: Controller): void {
    this.controller = controller;
    if (this.stopped) controller.abort(new Error('The attempt was stopped'));
  }

  onResponseStart(_controller: Controller, status: number, headers: ParsedHeaders): void {
    if (status < 200) {
      if (++this.interimReplies > MOST_INTERIM_REPLIES) this.fail('sent interim replies without end');
      return;
    }
    // undici undoes only `chunked`, and the client would not be told of the rest.
    if (COMPRESSED.test(String(headers['transfer-encoding'] ?? ''))) {
      this.fail('sent a compressed Transfer-Encoding');
      return;
    }
    this.held = { status, headers, body: NO_BYTES, isComplete: false };
    withOtherReplies(() => this.release());
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    const { held } = this;
    if (held && held.body.length + chunk.length <= MOST_HELD_BYTES) {
      held.body = held.body.length > 0 ? Buffer.concat([held.body, chunk]) : chunk;
      return;
    }
    this.release();
    const { exchange } = this.attempt;
    const { body } = exchange.reply;
    if (this.stopped || body.write(chunk) || (exchange.isHttp2 && body.writableLength <= MOST_UNSENT_BYTES)) return;
    // undici's idle timeout rests while we hold the reply back.
    controller.pause();
    exchange.reply.awaitClient(() => controller.resume());
  }

  onResponseEnd(): void {
    const wasReset = Boolean(this.connection.socket?.errored);
    if (this.held && !wasReset) {
      this.held.isComplete = true;
      return;
    }
    this.release();
    // undici takes a reset for the end of a reply that has no length. RFC 9112 §8: that one is incomplete.
    if (wasReset && this.attempt.exchange.reply.isOpenEnded) this.fail('reset the connection within the reply');
    else if (!this.stopped) this.end(true);
  }

  onRequestUpgrade(_controller: Controller, status: number, parsed: ParsedHeaders, socket: Duplex): void {
    const received = listOf(parsed);
    // Any other protocol could carry requests that we have not judged.
    if (headerIn(received, 'upgrade')?.toLowerCase() !== 'websocket') this.fail('switched to another protocol');
    const headers = !this.stopped && this.headFor(status, received);
    if (!headers) return void socket.destroy();
    tunnel(this.attempt.exchange, headers, socket as Socket, this.timeouts.idle);
    this.done(false);
  }

  onResponseError(_controller: Controller, error: Error): void {
    this.release();
    if (this.stopped) return;
    const { exchange, body } = this.attempt;
    // A 304 may state the length of what is cached, and undici then misses that body.
    if (isBodiless(exchange.reply.status)) this.end(false);
    else if (body?.failure) this.stop(body.failure);
    else if (error instanceof errors.InvalidArgumentError) {
      this.stop(
        new Refusal('bad_request', 'The request has a header that cannot be passed on.', { reason: error.message }),
      );
    } else {
      const timeouts = [errors.HeadersTimeoutError, errors.BodyTimeoutError, ConnectTimeout];
      // undici sends the head together with the first chunk of the body.
      const mayHaveArrived = this.controller !== undefined && (body?.hasBegun ?? true);
      this.stop(
        new UpstreamFailure(
          reasonOf(error),
          mayHaveArrived,
          timeouts.some((kind) => error instanceof kind),
        ),
      );
    }
  }

  private release(): void {
    const { held } = this;
    this.held = undefined;
    const headers = held && !this.stopped && this.headFor(held.status, listOf(held.headers));
    if (!headers) return;
    const { exchange } = this.attempt;
    exchange.reply.isOpenEnded = headerIn(headers, 'content-length') === undefined;
    exchange.lifetime.streaming = EVENT_STREAM.test(headerIn(headers, 'content-type') ?? '');
    exchange.reply.isEventStream = exchange.lifetime.streaming && exchange.reply.isOpenEnded;
    try {
      exchange.reply.writeHead(held.status, headers);
      if (held.isComplete) this.end(true, held.body);
      // Even no bytes make Node send the head, for which a stream's client is waiting. flushHeaders() would use UTF-8.
      else if (held.body.length > 0 || !exchange.isHttp2) exchange.reply.body.write(held.body);
    } catch (error) {
      this.fail(reasonOf(error));
    }
  }

  private headFor(status: number, received: HeaderList): HeaderList | undefined {
    try {
      const headers = this.attempt.onHead(status, received);
      if (!headers) this.stop();
      return headers;
    } catch (error) {
      this.stop(error);
      return undefined;
    }
  }

  private end(reusable: boolean, last = NO_BYTES): void {
    const { exchange } = this.attempt;
    exchange.lifetime.onInterrupt(undefined);
    exchange.reply.end(last.length > 0 ? last : undefined);
    this.done(reusable);
  }

  private fail(reason: string): void {
    this.stop(new UpstreamFailure(reason, true));
  }

  /** Without an error, the reply is simply not wanted. */
  private stop(error?: unknown): void {
    if (this.stopped) return;
    this.stopped = true;
    this.controller?.abort(new Error('The attempt was stopped'));
    this.done(false, error);
  }
}
