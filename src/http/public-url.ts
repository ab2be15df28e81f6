import { Refusal } from './refusal.js';
import { toSearchParams, withoutEndSlash } from './url-parts.js';

/** An absolute URL that is safe to send a browser to. */
export type CheckedUrl = string & { readonly checked: unique symbol };

const LONGEST_RETURN_URL = 8192;

/** Where browsers see the gateway. No URL of its own is built from a host that the config does not name. */
export class PublicUrl {
  readonly origin: string;
  readonly host: string;
  readonly hostname: string;
  readonly port: string;
  readonly scheme: 'http' | 'https';
  /** Empty, or a path with no trailing slash. */
  readonly basePath: string;
  readonly home: CheckedUrl;

  constructor(
    readonly href: string,
    readonly allowedOrigins: readonly string[] = [],
  ) {
    const url = new URL(href);
    this.origin = url.origin;
    this.host = url.host;
    this.hostname = url.hostname;
    this.port = url.port;
    this.scheme = url.protocol === 'https:' ? 'https' : 'http';
    this.basePath = withoutEndSlash(url.pathname);
    this.home = this.url('/');
  }

  /** The path of one of our endpoints as a browser must ask for it. */
  path(endpoint: string, query: Readonly<Record<string, string | undefined>> = {}): string {
    const search = toSearchParams(query);
    return `${this.basePath}${endpoint}${search.size > 0 ? `?${search}` : ''}`;
  }

  url(endpoint: string, query?: Readonly<Record<string, string | undefined>>): CheckedUrl {
    return `${this.origin}${this.path(endpoint, query)}` as CheckedUrl;
  }

  /** The same scheme, port and path on another host. */
  on(hostname: string): PublicUrl {
    return new PublicUrl(
      `${this.scheme}://${hostname}${this.port && `:${this.port}`}${this.basePath}`,
      this.allowedOrigins,
    );
  }

  trusts(origin: string): boolean {
    return origin === this.origin || this.allowedOrigins.includes(origin);
  }

  /** Reads the text as a browser would, and gives it back absolute, so that no second reading can differ. */
  readReturnUrl(text: string): CheckedUrl | undefined {
    const plain = /^(\/(?!\/)|https?:\/\/)/i.test(text) && !/\p{Cc}|^[^?#]*\\/u.test(text);
    const url = plain && URL.parse(text, this.origin);
    if (!url || url.username || url.password || !this.trusts(url.origin)) return undefined;
    // The result is measured, so that it passes again when it comes back in a link of our own.
    return url.href.length <= LONGEST_RETURN_URL ? (url.href as CheckedUrl) : undefined;
  }

  checkReturnUrl(text: string | undefined): CheckedUrl {
    const url = text ? this.readReturnUrl(text) : this.home;
    if (url) return url;
    throw new Refusal(
      'bad_request',
      `The return URL must be a path that starts with "/", or a URL on ${this.origin} or on one of allowedOrigins, of ${LONGEST_RETURN_URL} characters at most.`,
    );
  }
}
