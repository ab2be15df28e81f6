import { closeSync, openSync, readSync } from 'node:fs';

export const DATA_FILE = 'data.mdb';

const LMDB_MAGIC = Buffer.from([0xde, 0xc0, 0xef, 0xbe]);
/** Offsets in each of lmdb's two header pages, on a 64-bit machine. */
const HEADER = { magic: 24, pageSize: 48, roots: [88, 136], commit: 152, bytes: 160 };

/** Whatever lies beyond the end of the file reads as zeros. */
function read(file: number, position: number, length: number): Buffer {
  const bytes = Buffer.alloc(length);
  readSync(file, bytes, { position });
  return bytes;
}

function hasItsRoots(file: number, pageSize: number): boolean {
  const newestHeader = (): Buffer => {
    const [a, b] = [read(file, 0, HEADER.bytes), read(file, pageSize, HEADER.bytes)];
    return a.readBigUInt64LE(HEADER.commit) > b.readBigUInt64LE(HEADER.commit) ? a : b;
  };
  const header = newestHeader();
  // Every page starts with its own number. An empty tree has the root -1.
  const isThere = (page: bigint): boolean =>
    page < 0 || read(file, Number(page) * pageSize, 8).readBigInt64LE() === page;
  // A process that has committed meanwhile may have used those pages again.
  return HEADER.roots.every((offset) => isThere(header.readBigInt64LE(offset))) || !newestHeader().equals(header);
}

/** lmdb kills the process over a foreign, shortened or overwritten file, so those are looked for first. */
export function looksSound(path: string): boolean {
  const file = openSync(path, 'r+');
  try {
    const header = Buffer.alloc(HEADER.bytes);
    if (readSync(file, header) === 0) return true;
    const magic = header.indexOf(LMDB_MAGIC);
    return magic === HEADER.magic ? hasItsRoots(file, header.readUInt32LE(HEADER.pageSize)) : magic >= 0;
  } finally {
    closeSync(file);
  }
}
