import { type ClientHttp2Session, type ClientHttp2Stream, constants, type IncomingHttpHeaders } from 'node:http2';
import { addAbortSignal } from 'node:stream';
import type { GrpcFlavour } from '../http/fetch-metadata.js';
import { grpcStatusForVerdict } from '../http/grpc-status.js';
import { foldHeaders, type HeaderList, headerIn, withoutHeaders } from '../http/header-list.js';
import { reasonOf } from '../http/refusal.js';
import { type Attempt, type Timeouts, UpstreamFailure } from './attempt.js';
import { deadlinePassed, timeLeft } from './grpc-deadline.js';
import { GrpcReply } from './grpc-reply.js';
import { readMessages } from './grpc-request.js';
import { AS_THEY_ARE, toClient } from './response-headers.js';

const GRPC_TYPE = /^application\/grpc(-web(-text)?)?/i;

/** From raw headers, since Node would join repeated metadata. */
const toList = (raw: readonly string[]): HeaderList => withoutHeaders([...raw], (name) => name[0] === ':');

function withType(headers: HeaderList, flavour: GrpcFlavour): HeaderList {
  const given = headerIn(headers, 'content-type') ?? '';
  const format = GRPC_TYPE.test(given) ? given.replace(GRPC_TYPE, '') : '';
  const others = withoutHeaders(headers, (name) => name === 'content-type' || name === 'content-length');
  return [...others, 'content-type', `application/${flavour}${format}`];
}

/** The metadata of a reply that is over with its head, if this is one. */
function bareStatusOf(status: number, headers: HeaderList, isLast: boolean): HeaderList | undefined {
  if (headerIn(headers, 'grpc-status') !== undefined) return isLast || status !== 200 ? headers : undefined;
  // The HTTP middleware of a gRPC server refuses in HTTP's terms.
  const code = grpcStatusForVerdict(status);
  if (code === undefined) return undefined;
  const message = `The service answered with the HTTP status ${status}.`;
  return [
    ...withoutHeaders(headers, (name) => /^(content|grpc)-/.test(name)),
    'grpc-status',
    `${code}`,
    'grpc-message',
    message,
  ];
}

function drainedOrClosed(stream: ClientHttp2Stream): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      stream.off('drain', done).off('close', done);
      resolve();
    };
    stream.on('drain', done).on('close', done);
  });
}

/** One call on an HTTP/2 connection, both directions at once. */
export class GrpcCall {
  private readonly timers: NodeJS.Timeout[] = [];
  private readonly stream: ClientHttp2Stream;
  private firstByte?: NodeJS.Timeout;
  private hasHead = false;
  private over = false;

  constructor(
    private readonly session: ClientHttp2Session,
    private readonly attempt: Attempt,
    private readonly flavour: GrpcFlavour,
    private readonly timeouts: Timeouts,
    private readonly done: (error: unknown, wasReset: boolean) => void,
  ) {
    const { exchange, path, host, headers } = attempt;
    const left = timeLeft(exchange);
    if (left !== undefined && left <= 0) throw deadlinePassed();
    const head = foldHeaders([':method', 'POST', ':path', path, ':authority', host, ...withType(headers, 'grpc')]);
    head.te = 'trailers';
    if (left !== undefined) head['grpc-timeout'] = `${Math.ceil(left)}m`;
    this.stream = session.request(head);
    exchange.lifetime.streaming = true;
    exchange.lifetime.onInterrupt((refusal) => this.finish(refusal));

    if (left !== undefined) this.timers.push(setTimeout(() => this.finish(deadlinePassed()), left));
    if (timeouts.idle) this.stream.setTimeout(timeouts.idle, () => this.fail(`silent for ${timeouts.idle} ms`, true));
    this.stream.on('response', (received, flags, raw: string[] = []) => this.onResponse(received, flags, toList(raw)));
    this.stream.on('error', (error) => this.fail(reasonOf(error)));
    this.stream.on('close', () => this.fail('the stream was reset'));
    this.sendBody().catch((error) => this.stream.closed || this.finish(error));
  }

  private async sendBody(): Promise<void> {
    const { stream, timeouts } = this;
    const { exchange, body } = this.attempt;
    for await (const chunk of body ? readMessages(exchange, body, this.flavour) : []) {
      if (stream.closed || this.over) return;
      if (!stream.write(chunk)) await drainedOrClosed(stream);
    }
    if (this.over) return;
    stream.end();
    if (!timeouts.firstByte || this.hasHead) return;
    this.firstByte = setTimeout(() => this.fail(`no reply within ${timeouts.firstByte} ms`, true), timeouts.firstByte);
    this.timers.push(this.firstByte);
  }

  private onResponse(received: IncomingHttpHeaders, flags: number, headers: HeaderList): void {
    if (this.over) return;
    this.hasHead = true;
    clearTimeout(this.firstByte);
    const { exchange } = this.attempt;
    const status = Number(received[':status']);
    const bareStatus = bareStatusOf(status, headers, Boolean(flags & constants.NGHTTP2_FLAG_END_STREAM));
    if (!bareStatus && !(status === 200 && GRPC_TYPE.test(received['content-type'] ?? ''))) {
      this.fail(`the reply is not gRPC (HTTP status ${status})`);
      return;
    }
    try {
      const given = this.attempt.onHead(status, bareStatus ?? headers);
      if (given && !bareStatus) {
        exchange.reply.writeHead(200, withType(given, this.flavour), this.flavour === 'grpc');
        this.relay();
        return;
      }
      if (given) exchange.reply.send(200, withType(given, this.flavour));
      this.finish();
    } catch (error) {
      this.finish(error);
    }
  }

  private relay(): void {
    const { stream } = this;
    const { exchange } = this.attempt;
    const reply = new GrpcReply(exchange, this.flavour);
    let trailers: HeaderList | undefined;
    if (!exchange.isHttp2) (exchange.reply.response as { flushHeaders(): void }).flushHeaders();
    exchange.reply.endWithTrailers = reply.end.bind(reply);
    exchange.reply.body.on('drain', () => stream.resume());
    stream.on('data', (chunk: Buffer) => this.over || reply.write(chunk) || trailers || stream.pause());
    stream.on('trailers', (_received, _flags, raw: string[] = []) => {
      trailers = toClient(exchange, 200, toList(raw), AS_THEY_ARE);
      // At most a window's worth is left, which Node would throw away if the connection closed now.
      stream.resume();
    });
    stream.on('end', () => {
      if (this.over) return;
      if (!trailers || !headerIn(trailers, 'grpc-status')) return this.fail('the stream ended without a status');
      reply.end(trailers);
      this.finish();
    });
  }

  private fail(reason: string, timedOut = false): void {
    if (this.over) return;
    // A server resets the stream at the deadline, and its timer may beat ours.
    const isLate = (timeLeft(this.attempt.exchange) ?? Infinity) < 1;
    // RFC 9113 §8.7: a refused stream was not acted on.
    const mayHaveArrived = this.stream.rstCode !== constants.NGHTTP2_REFUSED_STREAM;
    const isOfOneCall =
      mayHaveArrived && Boolean(this.stream.rstCode) && !this.session.closed && !this.session.destroyed;
    this.finish(isLate ? deadlinePassed() : new UpstreamFailure(reason, mayHaveArrived, timedOut, isOfOneCall));
  }

  private finish(error?: unknown): void {
    if (this.over) return;
    this.over = true;
    this.attempt.exchange.lifetime.onInterrupt(undefined);
    for (const timer of this.timers) clearTimeout(timer);
    const { stream } = this;
    // Node reports the close only after the end, and a stream that both sides have ended needs no reset.
    const isOpen = !stream.closed && !(stream.readableEnded && stream.writableFinished);
    // Only a signal makes Node reset with CANCEL and no half-close, which would pass for the end of the messages.
    if (isOpen) addAbortSignal(AbortSignal.abort(), stream);
    else if (stream.closed) stream.destroy();
    this.done(error, isOpen);
  }
}
