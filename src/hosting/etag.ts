import { hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { LRUCache } from 'lru-cache';
import { type FoundFile, versionOf } from './find-file.js';

const LARGEST_HASHED = 8 * 2 ** 20;

const hashes = new LRUCache<string, string, string>({
  max: 20_000,
  ignoreFetchAbort: true,
  fetchMethod: async (_version, _old, { context: path }) =>
    hash('sha256', await readFile(path), 'base64url').slice(0, 22),
});

/** From the content: reproducible builds give every release the same date, and copies give every node another. */
export async function etagOf(file: FoundFile): Promise<string> {
  const { size, mtimeMs } = file.stats;
  if (size > LARGEST_HASHED) return `"${size.toString(36)}-${Math.floor(mtimeMs).toString(36)}"`;
  return `"${await hashes.forceFetch(versionOf(file), { context: file.path })}"`;
}
