import { LRUCache } from 'lru-cache';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { type Cookie, type CookieWriter, XSRF_COOKIE } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import { isCrossSite, isTopLevelGet } from '../http/fetch-metadata.js';
import { digest, sameSecret } from '../http/secrets.js';
import type { DeviceCookies } from './device-cookies.js';
import { Keyring } from './keyring.js';
import type { Session } from './session.js';
import type { Sessions } from './sessions.js';

const MOST_COOKIES = 16;
/** What may follow the stem: nothing, or a provider's name. */
const NAME_END = /^(\.[\w-]+)?$/;

const SECRET_LENGTH = 43;

interface SessionCookie extends Cookie {
  /** Of the session that it stands for. */
  readonly id: string;
}

const xsrfOf = (secret: string): string => digest(`xsrf ${secret}`);

/** Ties sessions to a browser: one cookie, or with `concurrentProviders` one for each provider. */
export class SessionCookies {
  readonly concurrent: boolean;
  private readonly hostCookies: Keyring<string>;
  /** Saves decrypting a further host's cookie at each call. */
  private readonly opened = new LRUCache<string, string>({ maxSize: 100_000, sizeCalculation: () => 1 });

  constructor(
    private readonly sessions: Sessions,
    readonly writer: CookieWriter,
    keys: readonly string[],
    private readonly config: SiteConfig['session'],
    readonly device: DeviceCookies | undefined,
  ) {
    this.concurrent = config.concurrentProviders;
    this.hostCookies = new Keyring(keys, 'host cookie');
  }

  /** Both forms of the name are always read, so that changing the option signs nobody out. */
  presented(exchange: Exchange): SessionCookie[] {
    const { stem } = this.writer;
    const found: SessionCookie[] = [];
    let tried = 0;
    for (const { name, value } of exchange.cookies.ours) {
      const isOfSession = name.startsWith(stem) && NAME_END.test(name.slice(stem.length));
      const id = isOfSession && tried++ < MOST_COOKIES && this.idIn(value, exchange);
      if (id) found.push({ name, value, id });
    }
    return found;
  }

  /** The main host's cookie is the session's secret. Another host's is the session's id, sealed for that host alone. */
  private idIn(value: string, { hostRole, publicUrl }: Exchange): string | undefined {
    if (hostRole !== 'shared') return hostRole === 'main' && value.length === SECRET_LENGTH ? digest(value) : undefined;
    const key = `${publicUrl.hostname} ${value}`;
    const known = this.opened.get(key);
    if (known) return known;
    const id = this.hostCookies.openText(value, publicUrl.hostname);
    if (id) this.opened.set(key, id);
    return id;
  }

  /**
   * Whether the browser may have a session and be holding a cookie back. On a link from another site it sends no Strict
   * cookie, and does not renew the device's.
   */
  mayBeWithheld(exchange: Exchange): boolean {
    if (!isTopLevelGet(exchange) || !isCrossSite(exchange)) return false;
    const presented = this.presented(exchange);
    if (presented.length === 0) return this.writer.sameSite === 'strict';
    return presented.some((cookie) => this.device?.isAbsent(exchange, cookie));
  }

  /** The browser's sessions, the newest first. A bound one counts only with the device's cookie. */
  async all(exchange: Exchange): Promise<Session[]> {
    const { device } = this;
    const found = await this.allEvenIfCopied(exchange);
    return device ? found.filter((session) => device.admits(exchange, session)) : found;
  }

  /** For logout, which a user must be able to do even without the device's cookie. */
  async allEvenIfCopied(exchange: Exchange, options?: { fresh: true }): Promise<Session[]> {
    const found: Session[] = [];
    for (const { id } of this.presented(exchange)) {
      const session = await this.sessions.find(id, options);
      if (session) found.push(session);
    }
    return found.length > 1 ? found.sort((a, b) => b.data.createdAt - a.data.createdAt) : found;
  }

  nameFor({ provider }: Session): string {
    return this.concurrent ? `${this.writer.stem}.${provider.name}` : this.writer.stem;
  }

  /** `replaced` names the cookies that the browser had, which the callback cannot see. */
  issue(exchange: Exchange, session: Session, secret: string | undefined, replaced: readonly string[]): void {
    const name = this.nameFor(session);
    const value =
      secret && exchange.hostRole === 'main'
        ? secret
        : this.hostCookies.sealAsText(session.id, exchange.publicUrl.hostname);
    const lifetime = this.config.persistent ? session.data.endsAt - Date.now() : undefined;
    exchange.reply.setCookie(this.writer.session(name, value, lifetime));
    exchange.reply.setCookie(this.writer.xsrf(xsrfOf(value), lifetime));
    for (const old of new Set(replaced)) if (old !== name) exchange.reply.setCookie(this.writer.session(old, ''));
  }

  /** Clears every session cookie but those of `remaining`. */
  keepOnly(exchange: Exchange, remaining: readonly Session[]): void {
    const names = new Set([this.writer.stem, ...this.presented(exchange).map(({ name }) => name)]);
    for (const { name } of this.cookiesOf(exchange, remaining)) names.delete(name);
    for (const name of names) exchange.reply.setCookie(this.writer.session(name, ''));
    exchange.reply.setCookie(this.writer.xsrf(this.xsrfToken(exchange, remaining)));
  }

  cookiesOf(exchange: Exchange, sessions: readonly Session[]): Cookie[] {
    return this.presented(exchange).filter((cookie) => sessions.some(({ id }) => id === cookie.id));
  }

  /** A token is made from a session cookie, so an XSRF-TOKEN that a sibling site planted matches nothing. */
  isXsrfToken(exchange: Exchange, token: string | undefined): boolean {
    return Boolean(token) && this.presented(exchange).some(({ value }) => sameSecret(token, xsrfOf(value)));
  }

  /** Without `sessions` it needs no store, and takes the cookie as it comes. */
  xsrfToken(exchange: Exchange, sessions?: readonly Session[]): string {
    const cookie = (sessions ? this.cookiesOf(exchange, sessions) : this.presented(exchange)).at(-1);
    return cookie ? xsrfOf(cookie.value) : '';
  }

  /** Scripts can lose or overwrite this cookie. */
  restoreXsrf(exchange: Exchange, sessions: readonly Session[]): void {
    if (!this.isXsrfToken(exchange, exchange.cookie(XSRF_COOKIE)))
      exchange.reply.setCookie(this.writer.xsrf(this.xsrfToken(exchange, sessions)));
  }
}
