import { serialize } from 'cookie';
import { withoutTrailingBlanks } from './header-list.js';
import { isLoopback } from './is-loopback.js';
import type { PublicUrl } from './public-url.js';
import { digest } from './secrets.js';

export const XSRF_COOKIE = 'XSRF-TOKEN';

// Covers every gateway on the host, so that one's upstream never sees or sets another's cookies.
// A leading "=" makes a nameless cookie, which browsers send back as whatever its value spells.
const RESERVED = /^[\s=]*(?:(?:__host-|__secure-)?coatcheck|xsrf-token\s*(?:[=;]|$))/i;

/** Takes one `name=value` of a Cookie header, or a whole Set-Cookie header. */
export const isReservedCookie = (text: string): boolean => RESERVED.test(text);

export interface Cookie {
  readonly name: string;
  readonly value: string;
}

export interface SplitCookies {
  readonly ours: readonly Cookie[];
  /** The Cookie header for the upstream: the app's own cookies, each byte for byte. */
  readonly others: string;
}

export function splitCookies(header = ''): SplitCookies {
  const ours: Cookie[] = [];
  let others = '';
  for (const part of header.split(';')) {
    const pair = withoutTrailingBlanks(part).replace(/^[ \t]+/, '');
    if (RESERVED.test(pair)) {
      const equals = pair.indexOf('=');
      if (equals > 0) ours.push({ name: pair.slice(0, equals), value: pair.slice(equals + 1) });
    } else if (pair) {
      others += others ? `; ${pair}` : pair;
    }
  }
  return { ours, others };
}

const inSeconds = (milliseconds?: number): number | undefined => milliseconds && Math.ceil(milliseconds / 1000);

/** Names our cookies and writes their Set-Cookie headers. An empty value clears a cookie. */
export class CookieWriter {
  /** Every HttpOnly cookie's name starts with this. */
  readonly stem: string;
  private readonly secure: boolean;

  constructor(
    private readonly publicUrl: PublicUrl,
    readonly sameSite: 'strict' | 'lax',
  ) {
    // Safari drops Secure cookies on http://localhost, so the prefix is for https alone.
    this.secure = publicUrl.scheme === 'https';
    // Browsers share cookies across paths and ports; gateways that differ only in those must not.
    const place = `${isLoopback(publicUrl.hostname) ? publicUrl.port : ''}${publicUrl.basePath}`;
    const suffix = place && `-${digest(place).replace(/[-_]/g, '').slice(0, 6)}`;
    this.stem = `${this.secure ? '__Host-' : ''}coatcheck${suffix}`;
  }

  /** Without a lifetime, the browser drops it when it closes. */
  session(name: string, value: string, milliseconds?: number): string {
    return this.write(name, value, { httpOnly: true, sameSite: this.sameSite, maxAge: inSeconds(milliseconds) });
  }

  /** For what must survive a trip to the provider. */
  roundTrip(name: string, value: string, milliseconds: number): string {
    return this.write(name, value, { httpOnly: true, sameSite: 'lax', maxAge: inSeconds(milliseconds) });
  }

  /** Frameworks fix this cookie's name, so only its path can keep two gateways on one host apart. */
  xsrf(value: string, milliseconds?: number): string {
    return this.write(XSRF_COOKIE, value, {
      sameSite: this.sameSite,
      path: this.publicUrl.basePath || '/',
      maxAge: inSeconds(milliseconds),
    });
  }

  private write(name: string, value: string, options: Parameters<typeof serialize>[2]): string {
    return serialize(name, value, { path: '/', secure: this.secure, ...options, ...(value ? {} : { maxAge: 0 }) });
  }
}
