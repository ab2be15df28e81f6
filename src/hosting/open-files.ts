import { type FileHandle, open } from 'node:fs/promises';
import { type FoundFile, versionOf } from './find-file.js';

const shared = new Map<string, { readonly handle: Promise<FileHandle>; readers: number }>();

/** All readers of a file share one descriptor, so that slow clients cannot use up the process's. */
export async function withOpenFile(found: FoundFile, read: (file: FileHandle) => Promise<void>): Promise<void> {
  const key = versionOf(found);
  const file = shared.get(key) ?? { handle: open(found.path), readers: 0 };
  shared.set(key, file);
  file.readers++;
  try {
    await read(await file.handle);
  } finally {
    if (--file.readers === 0) {
      shared.delete(key);
      file.handle.then((handle) => handle.close()).catch(() => {});
    }
  }
}
