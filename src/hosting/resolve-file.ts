import { statSync } from 'node:fs';
import { extname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { Refusal } from '../http/refusal.js';
import type { Encoding } from './encodings.js';
import { type FindFile, type FoundFile, isHidden, openFolder } from './find-file.js';
import { isHashedAsset } from './is-hashed-asset.js';

/** A file that may be served, and what goes with it. */
export interface Servable {
  readonly file: FoundFile;
  /** Its path in the folder. */
  readonly segments: readonly string[];
  readonly type: string;
  readonly isHashed: boolean;
  readonly isFallback?: boolean;
  /** The copies that the build has compressed. */
  readonly compressed: Readonly<Partial<Record<Encoding, FoundFile>>>;
}

/** A page's relative links depend on whether its URL ends in a slash, so that is put right first. */
type Resolution = Servable | 'add slash' | 'drop slash' | undefined;

const INDEX = 'index.html';
/** For this long, a file that has not changed is not checked anew for the links that lead to it. */
const CHECKED_FOR = 1000;

let mediaTypes: Promise<typeof import('mime-types')> | undefined;

/** This table and the HTML parser are loaded on first use: they would add a tenth to the start-up time. */
async function typeOf(name: string): Promise<string> {
  mediaTypes ??= import('mime-types');
  return (await mediaTypes).contentType(extname(name)) || 'application/octet-stream';
}

function segmentsOf(rest: string): string[] {
  try {
    return rest.split('/').filter(Boolean).map(decodeURIComponent);
  } catch {
    throw new Refusal('bad_request', 'The path is not well percent-encoded.');
  }
}

const withSuffix = (segments: readonly string[], suffix: string): string[] =>
  segments.with(-1, segments.at(-1) + suffix);

async function findPlainFile(find: FindFile, segments: readonly string[]): Promise<FoundFile | undefined> {
  const found = await find(segments);
  return found?.stats.isFile() ? found : undefined;
}

async function findServable(find: FindFile, segments: readonly string[]): Promise<Servable | undefined> {
  const file = await findPlainFile(find, segments);
  if (!file) return undefined;
  const [br, gzip] = await Promise.all(
    ['.br', '.gz'].map((suffix) => findPlainFile(find, withSuffix(segments, suffix))),
  );
  const type = await typeOf(segments.at(-1) ?? '');
  return { file, segments, type, isHashed: isHashedAsset(segments.join('/')), compressed: { br, gzip } };
}

/** Finds the file for a path in one folder. */
export class FileResolver {
  private readonly checked = new LRUCache<
    string,
    { readonly path: string; readonly at: number; readonly servable: Servable }
  >({ maxSize: 2 ** 20, sizeCalculation: (_, key) => key.length + 100 });

  constructor(
    private readonly folder: string,
    private readonly privateFiles: readonly string[],
  ) {}

  /** `rest` is still encoded. `fallback` is the file to give where none matches. */
  resolve(rest: string, fallback?: string): Resolution | Promise<Resolution> {
    const known = this.checked.get(rest);
    if (known && performance.now() - known.at < CHECKED_FOR && isUnchanged(known.path, known.servable.file))
      return known.servable;
    return this.search(rest, fallback);
  }

  private async search(rest: string, fallback: string | undefined): Promise<Resolution> {
    const segments = segmentsOf(rest);
    if (isHidden(segments) || segments.some((segment) => /[/\\]/.test(segment))) return undefined;
    const at = performance.now();
    const find = await openFolder(this.folder, this.privateFiles);
    const hasSlash = rest.endsWith('/');
    const exact = segments.length > 0 ? await findServable(find, segments) : undefined;
    const index = exact ? undefined : await findServable(find, [...segments, INDEX]);
    if (index && !hasSlash) return 'add slash';
    // Static exports keep /about in about.html.
    const page =
      exact || index || segments.length === 0 ? undefined : await findServable(find, withSuffix(segments, '.html'));
    if (page && hasSlash) return 'drop slash';
    const servable = exact ?? index ?? page;
    if (servable) this.checked.set(rest, { path: join(this.folder, ...servable.segments), at, servable });
    return (
      servable ??
      (fallback
        ? findServable(find, fallback.split('/')).then((found) => found && { ...found, isFallback: true })
        : undefined)
    );
  }
}

/** On the event loop, as in nginx: handing a `stat` to the thread pool costs far more than the call. */
function isUnchanged(path: string, { stats }: FoundFile): boolean {
  try {
    const now = statSync(path);
    return now.ino === stats.ino && now.ctimeMs === stats.ctimeMs && now.size === stats.size;
  } catch {
    return false;
  }
}
