import { readFile } from 'node:fs/promises';
import { LRUCache } from 'lru-cache';
import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { Exchange } from '../http/exchange.js';
import { isNavigation } from '../http/fetch-metadata.js';
import { headerIn } from '../http/header-list.js';
import { keepPrivate } from '../http/keep-private.js';
import type { CheckedUrl } from '../http/public-url.js';
import { methodNotAllowed, Refusal } from '../http/refusal.js';
import { createNonce } from '../http/secrets.js';
import { sendOnward } from '../pages/page.js';
import { encodingsFor, isCompressible, SMALLEST_COMPRESSED } from './encodings.js';
import { contentOf, LARGEST_READ_WHOLE } from './file-contents.js';
import { versionOf } from './find-file.js';
import { redirectForSlash } from './redirect-for-slash.js';
import { FileResolver, type Servable } from './resolve-file.js';
import type { SecurityHeaders } from './security-headers.js';
import { sendFile, sendWhole } from './send-file.js';
import type { Stamps } from './stamp-html.js';

interface FolderRequest {
  /** What follows the route's prefix, still encoded. */
  readonly rest: string;
  readonly isProtected: boolean;
  /** Whether this path, below the route's prefix, has rules that the request has not been held to. */
  readonly hasOtherRules?: (rest: string) => boolean;
  readonly xsrfToken?: string;
  /** This request's URL, if the browser may be holding back the cookie that `xsrfToken` is made from. */
  readonly retryUrl?: CheckedUrl;
}

const notFound = (): Refusal => new Refusal('not_found', 'There is no such file.');

/** Every path that leads to this file. A rule for one of them holds for the file. Some disks ignore letter case. */
function pathsOf(segments: readonly string[]): string[] {
  const path = encodeURI(`/${segments.join('/')}`).replace(/[?#;]/g, encodeURIComponent);
  const uncompressed = path.replace(/\.(br|gz)$/i, '');
  return [...new Set([path, uncompressed, uncompressed.replace(/(\/index)?\.html$/i, '')])];
}

export const fallbackOf = ({ fallback = 'index.html' }: Pick<RouteConfig, 'fallback'>): string | undefined =>
  fallback === 'off' || fallback === 'false' ? undefined : fallback;

/** Serves a build folder. */
export class Folder {
  private readonly pages = new LRUCache<string, (stamps: Stamps) => Buffer>({ maxSize: 64 * 2 ** 20 });
  private readonly files: FileResolver;
  private readonly fallback?: string;

  constructor(
    folder: string,
    private readonly route: Pick<RouteConfig, 'fallback' | 'compress'>,
    privateFiles: readonly string[],
    private readonly security: SecurityHeaders,
  ) {
    this.fallback = fallbackOf(route);
    this.files = new FileResolver(folder, privateFiles);
  }

  async serve(exchange: Exchange, request: FolderRequest): Promise<void> {
    if ((exchange.method !== 'GET' && exchange.method !== 'HEAD') || exchange.isWebSocket) {
      throw methodNotAllowed(['GET', 'HEAD']);
    }
    // The app's own router takes a page visit from the fallback. A missing script must not get a page in its place.
    const found = await this.files.resolve(request.rest, isNavigation(exchange) ? this.fallback : undefined);
    if (typeof found === 'string') return redirectForSlash(exchange);
    if (!found || (request.hasOtherRules && pathsOf(found.segments).some(request.hasOtherRules))) throw notFound();

    const status = found.isFallback && found.segments.at(-1) === '404.html' ? 404 : 200;
    const isStamped =
      found.type.startsWith('text/html') && (this.security.usesNonce || request.xsrfToken !== undefined);
    if (isStamped && request.retryUrl) return sendOnward(exchange, request.retryUrl);
    if (isStamped || status === 404) return this.sendStamped(exchange, status, found, request.xsrfToken);
    return this.sendAsItIs(exchange, found, request.isProtected);
  }

  private async sendAsItIs(
    exchange: Exchange,
    { file, type, isHashed, compressed }: Servable,
    isProtected: boolean,
  ): Promise<void> {
    const headers = this.security.addTo(['content-type', type, 'vary', 'Accept-Encoding'], 200, createNonce());
    const lifetime = isHashed ? 'max-age=31536000, immutable' : 'no-cache';
    if (!headerIn(headers, 'cache-control')) headers.push('cache-control', `public, ${lifetime}`);

    const accepted = encodingsFor(exchange);
    const ready = accepted.find((encoding) => compressed[encoding]);
    const { size } = file.stats;
    const isWorthIt =
      this.route.compress !== false &&
      size >= SMALLEST_COMPRESSED &&
      size <= LARGEST_READ_WHOLE &&
      isCompressible(type);
    const encoding = ready ?? (isWorthIt ? accepted[0] : undefined);
    if (encoding) headers.push('content-encoding', encoding);
    const source = (ready && compressed[ready]) || file;
    const content = await contentOf(source, ready ? undefined : encoding);
    return sendFile(exchange, source, content, isProtected ? keepPrivate(headers, false) : headers);
  }

  /** Such a page differs each time and may hold a secret, so it is neither cached nor compressed. */
  private async sendStamped(
    exchange: Exchange,
    status: number,
    { file, type }: Servable,
    xsrfToken?: string,
  ): Promise<void> {
    const key = versionOf(file);
    const stamp = this.pages.get(key) ?? (await import('./stamp-html.js')).compileHtml(await readFile(file.path));
    this.pages.set(key, stamp, { size: file.stats.size + 1 });
    const nonce = createNonce();
    const page = stamp({ nonce, xsrfToken });
    const headers = ['content-type', type, 'content-length', String(page.length), 'cache-control', 'no-store'];
    sendWhole(exchange, status, this.security.addTo(headers, status, nonce), page);
  }
}
