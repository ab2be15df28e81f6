// Replies that nginx and Caddy pass, and that undici or Node would turn into errors.
import type { Socket } from 'node:net';
import { MOST_INTERIM_REPLIES } from './relay.js';

type Written = (error?: Error | null) => void;

const ignoringReset =
  (done: Written): Written =>
  (error) =>
    done(/^(EPIPE|ECONNRESET)$/.test((error as NodeJS.ErrnoException | undefined)?.code ?? '') ? undefined : error);

/**
 * A server may answer an upload at once, say with 413, and close. Node would destroy the socket at the next write, with
 * that answer unread. The reading side sees the close by itself.
 */
export function keepReadingAfterReset(socket: Socket): Socket {
  const { _write: write, _writev: writev } = socket;
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, ignoringReset(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, ignoringReset(done));
  return socket;
}

const LOOKED_AT = 'HTTP/1.1  200 '.length;
const HEAD_END = '\r\n\r\n';
const CONTINUE = /^(HTTP\/1\.[01] 10)0/;

/** RFC 9110 §2.5 reads a later minor version as ours, and RFC 9112 §4 allows for more blanks than one. */
const straighten = (line: string): string =>
  line.replace(/^HTTP\/1\.[2-9]/, 'HTTP/1.1').replace(/^(HTTP\/1\.\d) {2}(\d{3})(?=[ \r])/, '$1 $2 ');

/**
 * Mends the first bytes of a reply in place. No length changes, and undici's parser alone decides where each message
 * ends. undici refuses a `100 Continue` that it has not asked for and skips every other interim reply, so that becomes 102.
 */
export class StatusLineFilter {
  /** How much of the status line has been seen. Undefined once that is past. */
  private seen?: string = undefined;
  private interimReplies = 0;

  expectHead(): void {
    this.interimReplies = 0;
    this.seen = '';
  }

  watch(socket: Socket): Socket {
    const { push } = socket;
    socket.push = (chunk: Buffer | null, encoding) => {
      if (chunk && this.seen !== undefined) this.mend(chunk, this.seen);
      return push.call(socket, chunk, encoding);
    };
    return socket;
  }

  private mend(chunk: Buffer, seen: string): void {
    const line = seen + chunk.toString('latin1', 0, LOOKED_AT - seen.length);
    this.seen = undefined;
    if (/^HTTP\/1\.1 [2-5]/.test(line)) return;
    const straight = straighten(line);
    const mended = straight.replace(CONTINUE, (_, start) => `${start}2`);
    // What has been passed on cannot be changed.
    if (!mended.startsWith(seen)) return;
    chunk.write(mended.slice(seen.length), 'latin1');
    if (line.length < LOOKED_AT) this.seen = mended;
    // Interim replies come in a row. No final one has begun yet, so a mistake here could only change a malformed head.
    const isInterim = /^HTTP\/1\.[01] 10[23]/.test(mended) && !seen.includes('\r');
    const end = isInterim ? chunk.indexOf(HEAD_END, 0, 'latin1') : -1;
    if (end >= 0 && ++this.interimReplies <= MOST_INTERIM_REPLIES) this.mend(chunk.subarray(end + HEAD_END.length), '');
  }
}
