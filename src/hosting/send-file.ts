import fresh from 'fresh';
import parseRange from 'range-parser';
import type { Exchange } from '../http/exchange.js';
import type { HeaderList } from '../http/header-list.js';
import type { Content } from './file-contents.js';
import type { FoundFile } from './find-file.js';
import { withOpenFile } from './open-files.js';

const CHUNK_BYTES = 64 * 1024;

/** Several ranges at once are answered with the whole file, as RFC 9110 §14.2 allows. */
function rangeOf(exchange: Exchange, size: number, validators: readonly string[]) {
  const { range } = exchange.headers;
  const condition = exchange.header('if-range');
  if (exchange.method !== 'GET' || !range?.startsWith('bytes=')) return undefined;
  if (condition && !validators.includes(condition)) return undefined;
  const ranges = parseRange(size, range, { combine: true });
  if (ranges === -1) return 'unsatisfiable';
  return ranges !== -2 && ranges.length === 1 ? ranges[0] : undefined;
}

/** `Reply.send` would bring back the default headers that the route has dropped. */
export function sendWhole(exchange: Exchange, status: number, headers: HeaderList, body?: Buffer): void {
  exchange.reply.writeHead(status, headers);
  exchange.reply.end(body);
}

/** Sends a file with its validators, or the part of it that was asked for. */
export async function sendFile(
  exchange: Exchange,
  found: FoundFile,
  { etag, bytes }: Content,
  headers: HeaderList,
): Promise<void> {
  const { path, stats } = found;
  const size = bytes?.length ?? stats.size;
  const modified = stats.mtime.toUTCString();
  headers.push('etag', etag, 'last-modified', modified, 'accept-ranges', 'bytes');
  if (fresh(exchange.headers, { etag, 'last-modified': modified })) return sendWhole(exchange, 304, headers);

  const range = rangeOf(exchange, size, [etag, modified]);
  if (range === 'unsatisfiable') return exchange.reply.send(416, ['content-range', `bytes */${size}`]);
  const { start, end } = range ?? { start: 0, end: size - 1 };
  if (range) headers.push('content-range', `bytes ${start}-${end}/${size}`);
  headers.push('content-length', String(end - start + 1));
  const status = range ? 206 : 200;
  if (exchange.method === 'HEAD' || size === 0) return sendWhole(exchange, status, headers);
  if (bytes) return sendWhole(exchange, status, headers, range ? bytes.subarray(start, end + 1) : bytes);

  await withOpenFile(found, async (file) => {
    for (let position = start; position <= end; ) {
      const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end + 1 - position));
      const { bytesRead } = await file.read(chunk, { position });
      if (bytesRead === 0) throw new Error(`${path} shrank while it was sent`);
      if (exchange.lifetime.interruption) throw exchange.lifetime.interruption;
      if (position === start) exchange.reply.writeHead(status, headers);
      position += bytesRead;
      if (exchange.reply.body.write(chunk.subarray(0, bytesRead))) continue;
      await new Promise<void>((resolve, reject) => {
        exchange.lifetime.onInterrupt(reject);
        exchange.reply.awaitClient(resolve);
      });
    }
  });
  exchange.reply.end();
}
