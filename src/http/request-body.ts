import type { Exchange } from './exchange.js';
import { Refusal } from './refusal.js';

export const REPLAYABLE_BYTES = 64 * 1024;
const NOTHING = Buffer.alloc(0);
const DISCARD_FOR = 10_000;

interface BodyLimits {
  readonly maxBytes?: number;
  /** How long the client may keep us waiting for the next chunk. */
  readonly idle?: number;
}

const tooLarge = (maxBytes: number): Refusal =>
  new Refusal('payload_too_large', `The request body is over the limit of ${maxBytes} bytes.`);

/** A request's body, read no faster than it is consumed. A short one can be read again for a retry. */
export class RequestBody {
  /** Why reading stopped, where that is the client's fault. */
  failure?: Refusal;
  /** The start of the body. A copy: one byte of HTTP/2 may keep a whole read buffer alive. */
  private kept: Buffer = NOTHING;
  private keptBytes = 0;
  /** Chunks beyond that, which are read only once. */
  private readonly passing: Buffer[] = [];
  private size = 0;
  private replayable = true;
  private listening = false;
  private ended = false;
  private turn = 0;
  private wake?: () => void;

  constructor(
    private readonly exchange: Exchange,
    private readonly limits: BodyLimits,
  ) {
    const { maxBytes = Infinity } = limits;
    if (Number(exchange.headers['content-length']) > maxBytes) throw tooLarge(maxBytes);
    // Node undoes only the chunking, and the header that names any other coding is for one hop.
    if ((exchange.headers['transfer-encoding'] ?? 'chunked').toLowerCase() !== 'chunked') {
      throw new Refusal('bad_request', 'The only Transfer-Encoding that the gateway takes is chunked.');
    }
    if (exchange.source.readableDidRead) {
      throw new Error('The host app has already read the request body; mount the gateway before any body parser.');
    }
  }

  /** Whether anything has come from the client yet, be it only the end. */
  get hasBegun(): boolean {
    return this.size > 0 || this.ended;
  }

  /** Stops the current reader. False, and nothing stops, if the start of the body is gone. */
  rewind(): boolean {
    if (!this.replayable) return false;
    this.turn++;
    this.wake?.();
    return true;
  }

  async *read(): AsyncGenerator<Buffer> {
    const turn = this.turn;
    for (let offset = 0; ; ) {
      if (this.failure) throw this.failure;
      if (turn !== this.turn) throw new Error('The body has another reader');
      if (offset < this.keptBytes) {
        const chunk = this.kept.subarray(offset, this.keptBytes);
        offset = this.keptBytes;
        yield chunk;
      } else if (this.passing.length > 0) {
        this.replayable = false;
        yield this.passing.shift() as Buffer;
      } else if (this.ended) return;
      else await this.more();
    }
  }

  /** For a body whose limit is no more than what is kept. All of it must come within `deadline` milliseconds. */
  async whole(deadline: number): Promise<Buffer> {
    const late = (): void => this.fail(new Refusal('request_timeout', 'The request body took too long.'));
    const timer = setTimeout(late, deadline);
    while (!this.ended && !this.failure) await this.more();
    clearTimeout(timer);
    if (this.failure) throw this.failure;
    return this.kept.subarray(0, this.keptBytes);
  }

  private keep(chunk: Buffer): void {
    if (this.size > this.kept.length) {
      const larger = Buffer.allocUnsafe(Math.min(REPLAYABLE_BYTES, Math.max(this.size, 2 * this.kept.length)));
      this.kept.copy(larger, 0, 0, this.keptBytes);
      this.kept = larger;
    }
    this.keptBytes += chunk.copy(this.kept, this.keptBytes);
  }

  private async more(): Promise<void> {
    if (!this.listening) this.listen();
    const { idle } = this.limits;
    const timer =
      idle && setTimeout(() => this.fail(new Refusal('request_timeout', 'The request body stalled.')), idle);
    await new Promise<void>((resolve) => {
      this.wake = resolve;
      this.exchange.source.resume();
    });
    clearTimeout(timer);
  }

  private listen(): void {
    this.listening = true;
    const { request, source, reply, awaitsContinue, lifetime } = this.exchange;
    const { maxBytes = Infinity } = this.limits;
    const left = (): void => this.fail(new Refusal('bad_request', 'The request body was cut short.'));
    const take = (chunk: Buffer): void => {
      source.pause();
      this.size += chunk.length;
      if (this.size > maxBytes) this.fail(tooLarge(maxBytes));
      else if (this.size > REPLAYABLE_BYTES) this.passing.push(chunk);
      else this.keep(chunk);
      this.wake?.();
    };
    const end = (): void => {
      // HTTP/2 ends the body of a stream that was reset, too.
      if (request.aborted) left();
      this.ended = true;
      this.wake?.();
    };
    // An HTTP/2 stream with no bytes ends without waiting for a reader. Firefox sends an empty body that way.
    if (source.readableEnded) queueMicrotask(end);
    else source.on('data', take).on('end', end);
    this.exchange.reply.body.on('close', () => this.ended || left());
    if (lifetime.closed) queueMicrotask(left);
    // Only now, so that a refused client never sends its body.
    else if (awaitsContinue) reply.writeContinue();
  }

  private fail(refusal: Refusal): void {
    this.failure ??= refusal;
    this.wake?.();
  }
}

/** A client that is still sending must be able to finish before it reads our reply, but not for ever. */
export function discardRest(exchange: Exchange): void {
  const { source } = exchange;
  if (exchange.isWebSocket || !exchange.hasBody || source.readableEnded) return;
  const timer = setTimeout(
    () => (exchange.isHttp2 ? exchange.reply.response.destroy() : source.destroy()),
    DISCARD_FOR,
  ).unref();
  source
    .removeAllListeners('data')
    .once('close', () => clearTimeout(timer))
    .once('end', () => clearTimeout(timer))
    .resume();
}
