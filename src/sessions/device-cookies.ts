import { LRUCache } from 'lru-cache';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import type { CookieWriter } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import { Keyring } from './keyring.js';
import type { Session } from './session.js';

const DEFAULT_LIFETIME = 10 * 60_000;
/** For a call that left just before the browser dropped the cookie. */
const LONGEST_TRAVEL = 2000;
const NAME_CHARACTERS = 8;
const MOST_KEPT = 8;

/** The short-lived cookie of a device-bound session. It holds its own time of issue, sealed for one session and host. */
export class DeviceCookies {
  private readonly keyring: Keyring<number>;
  /** Saves decrypting at each call. The check needs no store. */
  private readonly opened = new LRUCache<
    string,
    { readonly id: string; readonly hostname: string; readonly issuedAt: number }
  >({ maxSize: 100_000, sizeCalculation: () => 1 });
  private readonly stem: string;

  private constructor(
    private readonly writer: CookieWriter,
    keys: readonly string[],
    private readonly lifetime: number,
  ) {
    this.keyring = new Keyring(keys, 'device cookie');
    this.stem = `${writer.stem}_device_`;
  }

  /** Undefined where binding is off. Browsers offer it only over https. */
  static of(
    { session: { deviceBinding }, publicUrl }: SiteConfig,
    writer: CookieWriter,
    keys: readonly string[],
  ): DeviceCookies | undefined {
    if (!deviceBinding || !publicUrl.startsWith('https:')) return undefined;
    return new DeviceCookies(writer, keys, deviceBinding === true ? DEFAULT_LIFETIME : deviceBinding.cookieLifetime);
  }

  /** The cookie as the browser is told to watch it. The attributes must be those that `issue` writes. */
  describe(session: Session): { readonly type: 'cookie'; readonly name: string; readonly attributes: string } {
    const name = this.nameFor(session);
    return { type: 'cookie', name, attributes: this.writer.session(name, '-').slice(`${name}=-; `.length) };
  }

  issue(exchange: Exchange, session: Session): void {
    const value = this.keyring.sealAsText(Date.now(), `${session.id} ${exchange.publicUrl.hostname}`);
    exchange.reply.setCookie(this.writer.session(this.nameFor(session), value, this.lifetime));
  }

  /** The browser then proves its key before its next call. */
  clear(exchange: Exchange, session: Session): void {
    exchange.reply.setCookie(this.writer.session(this.nameFor(session), ''));
  }

  /** Each sign-in adds a cookie, and any site can start one. Browsers list the oldest first. */
  clearSurplus({ cookies, reply }: Exchange): void {
    const held = cookies.ours.filter(({ name }) => name.startsWith(this.stem) && /^[\w-]+$/.test(name));
    for (const { name } of held.slice(-4 * MOST_KEPT, -MOST_KEPT)) reply.setCookie(this.writer.session(name, ''));
  }

  isAbsent(exchange: Exchange, session: Pick<Session, 'id'>): boolean {
    return !exchange.cookie(this.nameFor(session));
  }

  /** Whether the request may use this session. With `since`, the cookie must have been issued after that. */
  admits(exchange: Exchange, session: Session, since = 0): boolean {
    if (!session.data.boundAt) return true;
    const issuedAt = this.issuedAt(exchange, session);
    // A thief's copy does not expire by itself, so the age is checked here.
    return issuedAt > since && Date.now() - issuedAt < this.lifetime + Math.min(LONGEST_TRAVEL, this.lifetime / 10);
  }

  private issuedAt(exchange: Exchange, session: Session): number {
    const value = exchange.cookie(this.nameFor(session));
    if (!value) return 0;
    const { id } = session;
    const { hostname } = exchange.publicUrl;
    const known = this.opened.get(value);
    if (known) return known.id === id && known.hostname === hostname ? known.issuedAt : 0;
    const issuedAt = this.keyring.openText(value, `${id} ${hostname}`) ?? 0;
    // A copy of the value, which as a slice would keep the whole Cookie header alive.
    if (issuedAt) this.opened.set(Buffer.from(value).toString(), { id, hostname, issuedAt });
    return issuedAt;
  }

  /** A browser goes on renewing for a session whose own cookie it has lost, which must not overwrite the next one's. */
  private nameFor({ id }: Pick<Session, 'id'>): string {
    return this.stem + id.slice(0, NAME_CHARACTERS);
  }
}
