// Two replies that nginx and Caddy pass, and that undici or Node would turn into errors.
import type { Socket } from 'node:net';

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

const STATUS_START = 'HTTP/1.1 '.length;
const STATUS_END = STATUS_START + 3;
const HEAD_END = '\r\n\r\n';

/**
 * undici refuses a `100 Continue` that it has not asked for, and skips every other interim reply. So a 100 at the start
 * of a reply is renumbered 102. No length changes, and undici's parser alone decides where each message ends.
 */
export class ContinueFilter {
  /** How much of the status line has been seen. Undefined once that is past. */
  private seen?: string = undefined;

  expectHead(): void {
    this.seen = '';
  }

  watch(socket: Socket): Socket {
    const { push } = socket;
    socket.push = (chunk: Buffer | null, encoding) => {
      if (chunk && this.seen !== undefined) this.renumber(chunk, this.seen);
      return push.call(socket, chunk, encoding);
    };
    return socket;
  }

  private renumber(chunk: Buffer, seen: string): void {
    const line = seen + chunk.toString('latin1', 0, STATUS_END - seen.length);
    this.seen = line.length < STATUS_END ? line : undefined;
    if (!/^HTTP\/1\.[01] 100$/.test(line)) return;
    chunk.write('2', STATUS_END - seen.length - 1, 'latin1');
    // Some servers say it twice. No reply has begun yet, so a mistake here could only renumber a malformed head.
    const end = chunk.indexOf(HEAD_END, 0, 'latin1');
    if (end >= 0) this.renumber(chunk.subarray(end + HEAD_END.length), '');
  }
}
