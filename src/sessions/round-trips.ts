import type { Cookie, CookieWriter } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import { digest, isDigest, randomSecret } from '../http/secrets.js';
import type { Store } from '../stores/store.js';
import type { Keyring } from './keyring.js';

const LIFETIME = 30 * 60_000;
export const MOST_PER_BROWSER = 24;
export const NAME_CHARACTERS = 8;

/**
 * Flows that leave for another host and come back in the same browser. Each has a record and a small cookie of its own,
 * so that tabs do not overwrite each other.
 * The cookie holds a secret, `state` is its hash, and the record is stored under another hash of it.
 */
export class RoundTrips<Value extends object> {
  private readonly prefix: string;

  constructor(
    protected readonly store: Store,
    protected readonly keyring: Keyring<Value>,
    private readonly writer: CookieWriter,
    cookieName: string,
  ) {
    this.prefix = `${writer.stem}_${cookieName}_`;
  }

  static newState(): { readonly secret: string; readonly state: string } {
    const secret = randomSecret(18);
    return { secret, state: digest(secret) };
  }

  /** Gives the number of bytes that it stored. */
  async save(exchange: Exchange, secret: string, flow: Value): Promise<number> {
    const key = keyOf(secret);
    const value = this.keyring.seal(flow, key);
    const surplus = this.cookiesIn(exchange)
      .slice(0, 1 - MOST_PER_BROWSER)
      .slice(0, 4 * MOST_PER_BROWSER);
    await Promise.all([
      this.store.create(key, { value, expiresAt: Date.now() + LIFETIME }),
      ...surplus.map(({ value }) => this.store.remove(keyOf(value))),
    ]);
    for (const { name } of surplus) exchange.reply.setCookie(this.writer.roundTrip(name, '', 0));
    exchange.reply.setCookie(this.writer.roundTrip(this.nameOf(digest(secret)), secret, LIFETIME));
    return value.length;
  }

  /** Undefined unless this browser started it and has not finished it. */
  async find(exchange: Exchange, state: string | undefined): Promise<(Value & { readonly key: string }) | undefined> {
    const secret = state && isDigest(state) && exchange.cookie(this.nameOf(state));
    if (!secret || digest(secret) !== state) return undefined;
    const key = keyOf(secret);
    const record = await this.store.get(key, { fresh: true });
    const flow = record && this.keyring.open(record.value, key);
    return flow && { ...flow, key };
  }

  /** True for exactly one caller, so that a code is never redeemed twice. */
  async take(exchange: Exchange, state: string, key: string): Promise<boolean> {
    const removed = await this.store.remove(key);
    exchange.reply.setCookie(this.writer.roundTrip(this.nameOf(state), '', 0));
    return removed !== undefined;
  }

  /** Oldest first, as browsers list them. */
  protected cookiesIn(exchange: Exchange): Cookie[] {
    return exchange.cookies.ours.filter(({ name }) => name.startsWith(this.prefix) && /^[\w-]+$/.test(name));
  }

  private nameOf(state: string): string {
    return `${this.prefix}${state.slice(0, NAME_CHARACTERS)}`;
  }
}

export const keyOf = (secret: string): string => `i:${digest(`sign-in ${secret}`)}`;
