import { readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { LRUCache } from 'lru-cache';
import type { Exchange } from '../http/exchange.js';
import { isNavigation } from '../http/fetch-metadata.js';
import { type HeaderList, headerIn } from '../http/header-list.js';
import type { CheckedUrl } from '../http/public-url.js';
import { methodNotAllowed, Refusal } from '../http/refusal.js';
import { createNonce } from '../http/secrets.js';
import { sendOnward } from '../pages/page.js';
import { type FindFile, type FoundFile, isHidden, openFolder, versionOf } from './find-file.js';
import { isHashedAsset } from './is-hashed-asset.js';
import type { SecurityHeaders } from './security-headers.js';
import { sendFile, sendWhole } from './send-file.js';
import type { Stamps } from './stamp-html.js';

interface FolderRequest {
  /** What follows the route's prefix, still encoded. */
  readonly rest: string;
  readonly isProtected: boolean;
  /** Whether this path, below the route's prefix, has rules that the request has not been held to. */
  hasOtherRules(rest: string): boolean;
  readonly xsrfToken?: string;
  /** This request's URL, if the browser may be holding back the cookie that `xsrfToken` is made from. */
  readonly retryUrl?: CheckedUrl;
}

let mediaTypes: Promise<typeof import('mime-types')> | undefined;

/** This table and the HTML parser are loaded on first use: they would add a tenth to the start-up time. */
async function typeOf(name: string): Promise<string> {
  mediaTypes ??= import('mime-types');
  return (await mediaTypes).contentType(extname(name)) || 'application/octet-stream';
}

const INDEX = 'index.html';
const ENCODINGS = [
  { name: 'br', suffix: '.br' },
  { name: 'gzip', suffix: '.gz' },
];

const notFound = (): Refusal => new Refusal('not_found', 'There is no such file.');

function segmentsOf(rest: string): string[] {
  try {
    return rest.split('/').filter(Boolean).map(decodeURIComponent);
  } catch {
    throw new Refusal('bad_request', 'The path is not well percent-encoded.');
  }
}

/** Every path that leads to this file. A rule for one of them holds for the file. */
function pathsOf(segments: readonly string[]): string[] {
  const path = encodeURI(`/${segments.join('/')}`).replace(/[?#;]/g, encodeURIComponent);
  const uncompressed = path.replace(/\.(br|gz)$/, '');
  return [...new Set([path, uncompressed, uncompressed.replace(/(\/index)?\.html$/, '')])];
}

const accepts = (exchange: Exchange, encoding: string): boolean =>
  (exchange.header('accept-encoding') ?? '').split(',').some((item) => {
    const [name, weight = ''] = item.toLowerCase().replaceAll(' ', '').split(';');
    return name === encoding && !/^q=0(\.0*)?$/.test(weight);
  });

async function findCompressed(exchange: Exchange, find: FindFile, segments: readonly string[], headers: HeaderList) {
  if (exchange.headers.range) return undefined;
  for (const { name, suffix } of ENCODINGS) {
    if (!accepts(exchange, name)) continue;
    const file = await find(segments.with(-1, `${segments.at(-1)}${suffix}`));
    if (!file?.stats.isFile()) continue;
    headers.push('content-encoding', name);
    return file;
  }
  return undefined;
}

/** Serves a build folder. */
export class Folder {
  private readonly pages = new LRUCache<string, (stamps: Stamps) => Buffer>({ maxSize: 64 * 2 ** 20 });

  constructor(
    private readonly folder: string,
    private readonly privateFiles: readonly string[],
    private readonly security: SecurityHeaders,
  ) {}

  async serve(exchange: Exchange, request: FolderRequest): Promise<void> {
    if ((exchange.method !== 'GET' && exchange.method !== 'HEAD') || exchange.isWebSocket) {
      throw methodNotAllowed(['GET', 'HEAD']);
    }
    let segments = segmentsOf(request.rest);
    if (isHidden(segments) || segments.some((segment) => /[/\\]/.test(segment))) throw notFound();
    const find = await openFolder(this.folder, this.privateFiles);
    let file = await find(segments);
    if (file?.stats.isDirectory()) {
      segments = [...segments, INDEX];
      file = await find(segments);
      if (file && !exchange.path.endsWith('/')) {
        // Relative links in the page need the slash. "./" keeps the last segment from reading as a host or scheme.
        const location = `./${exchange.path.slice(exchange.path.lastIndexOf('/') + 1)}/${exchange.query}`;
        return exchange.reply.send(302, ['location', location]);
      }
    }
    // The app's own router takes it from here. A missing script must not get a page in its place.
    if (!file && isNavigation(exchange)) {
      segments = [INDEX];
      file = await find(segments);
    }
    if (!file?.stats.isFile()) throw notFound();

    if (pathsOf(segments).some(request.hasOtherRules)) throw notFound();

    const type = await typeOf(segments.at(-1) ?? '');
    const isStamped = type.startsWith('text/html') && (this.security.usesNonce || request.xsrfToken !== undefined);
    if (isStamped && request.retryUrl) return sendOnward(exchange, request.retryUrl);
    if (isStamped) return this.sendStamped(exchange, file, type, request.xsrfToken);
    const headers = this.security.addTo(['content-type', type, 'vary', 'Accept-Encoding'], 200, createNonce());
    const lifetime = isHashedAsset(segments.join('/')) ? 'max-age=31536000, immutable' : 'no-cache';
    if (!headerIn(headers, 'cache-control'))
      headers.push('cache-control', `${request.isProtected ? 'private' : 'public'}, ${lifetime}`);
    return sendFile(exchange, (await findCompressed(exchange, find, segments, headers)) ?? file, headers);
  }

  private async sendStamped(exchange: Exchange, file: FoundFile, type: string, xsrfToken?: string): Promise<void> {
    const key = versionOf(file);
    const stamp = this.pages.get(key) ?? (await import('./stamp-html.js')).compileHtml(await readFile(file.path));
    this.pages.set(key, stamp, { size: file.stats.size + 1 });
    const nonce = createNonce();
    const page = stamp({ nonce, xsrfToken });
    const headers = ['content-type', type, 'content-length', String(page.length), 'cache-control', 'no-store'];
    sendWhole(exchange, 200, this.security.addTo(headers, 200, nonce), page);
  }
}
