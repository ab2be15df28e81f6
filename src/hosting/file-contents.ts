// What is known of each version of a file, kept in memory for all folders of the process.
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { brotliCompress, constants, gzip } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import type { Encoding } from './encodings.js';
import { type FoundFile, versionOf } from './find-file.js';

export interface Content {
  readonly etag: string;
  /** Absent for a file that is read from the disk each time. */
  readonly bytes?: Buffer;
}

/** Beyond this a file is neither hashed nor compressed. */
export const LARGEST_READ_WHOLE = 16 * 2 ** 20;
const LARGEST_KEPT_PLAIN = 256 * 1024;
const CACHE_BYTES = 64 * 2 ** 20;

const COMPRESSORS = {
  br: (bytes: Buffer) =>
    promisify(brotliCompress)(bytes, {
      params: { [constants.BROTLI_PARAM_QUALITY]: bytes.length > 2 ** 20 ? 5 : 9 },
    }),
  gzip: (bytes: Buffer) => promisify(gzip)(bytes),
};

/** One compression at a time: the thread pool also serves DNS, files and the embedded store. */
let queue: Promise<unknown> = Promise.resolve();

function inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
  const result = queue.then(work);
  queue = result.catch(() => {});
  return result;
}

/** The tag comes from the content: reproducible builds give every release the same date, and copies give every node another. */
async function tagOf(chunks: Iterable<Buffer> | AsyncIterable<Buffer>): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest('base64url').slice(0, 22);
}

async function read({ path, stats }: FoundFile, encoding?: Encoding): Promise<Content> {
  // In parts, since a client may ask for all the large files at once.
  if (!encoding && stats.size > LARGEST_KEPT_PLAIN) return { etag: `"${await tagOf(createReadStream(path))}"` };
  const plain = await readFile(path);
  const tag = await tagOf([plain]);
  if (!encoding) return { etag: `"${tag}"`, bytes: plain };
  // A copy, since zlib's result is a slice of a larger buffer.
  const compressed = await COMPRESSORS[encoding](plain);
  return { etag: `"${tag}-${encoding}"`, bytes: Buffer.alloc(compressed.length, compressed) };
}

const contents = new LRUCache<string, Content, { readonly file: FoundFile; readonly encoding?: Encoding }>({
  maxSize: CACHE_BYTES,
  sizeCalculation: ({ bytes }) => (bytes?.length ?? 0) + 1024,
  ignoreFetchAbort: true,
  fetchMethod: (_key, _old, { context: { file, encoding } }) =>
    encoding ? inTurn(() => read(file, encoding)) : read(file),
});

export function contentOf(file: FoundFile, encoding?: Encoding): Content | Promise<Content> {
  const { size, mtimeMs } = file.stats;
  if (size > LARGEST_READ_WHOLE) return { etag: `"${size.toString(36)}-${Math.floor(mtimeMs).toString(36)}"` };
  const key = encoding ? `${encoding} ${versionOf(file)}` : versionOf(file);
  return contents.get(key) ?? contents.forceFetch(key, { context: { file, encoding } });
}
