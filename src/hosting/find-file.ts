import type { Stats } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { isAbsolute, join, relative, sep } from 'node:path';

export interface FoundFile {
  readonly path: string;
  readonly stats: Stats;
}

/** Gives a file or a folder. */
export type FindFile = (segments: readonly string[]) => Promise<FoundFile | undefined>;

const ABSENT = ['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'ELOOP', 'EACCES'];

function ignoreAbsence(error: NodeJS.ErrnoException): undefined {
  if (!ABSENT.includes(error.code ?? '')) throw error;
}

/** "." also starts "..". RFC 8615's folder is public by design. */
export const isHidden = (segments: readonly string[]): boolean =>
  segments.some((segment, index) => segment.startsWith('.') && !(index === 0 && segment === '.well-known'));

/** Changes whenever the content does, even if a deployment keeps the size and the date. */
export const versionOf = ({ path, stats }: FoundFile): string => `${stats.ino} ${stats.ctimeMs} ${stats.size} ${path}`;

/**
 * Finds files in a folder, and none that is outside it, hidden or private, whatever links lead there.
 * It is for one request: a deployment may swap the folder, and the private files with it.
 */
export async function openFolder(folder: string, privateFiles: readonly string[]): Promise<FindFile> {
  const [root, ...privatePaths] = await Promise.all(
    [folder, ...privateFiles].map((path) => realpath(path).catch(ignoreAbsence)),
  );
  return async (segments) => {
    const path = root && (await realpath(join(root, ...segments)).catch(ignoreAbsence));
    if (!path || privatePaths.some((one) => one && `${path}${sep}`.startsWith(`${one}${sep}`))) return undefined;
    // The way to another Windows drive is absolute.
    const way = relative(root, path);
    if (isAbsolute(way) || isHidden(way.split(sep))) return undefined;
    const stats = await stat(path).catch(ignoreAbsence);
    return stats?.isFile() || stats?.isDirectory() ? { path, stats } : undefined;
  };
}
