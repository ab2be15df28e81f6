import type { Cookie, CookieWriter } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import type { CheckedUrl } from '../http/public-url.js';
import { digest, randomSecret } from '../http/secrets.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import type { DpopKey } from '../oidc/dpop.js';
import type { Store } from '../stores/store.js';
import { Keyring } from './keyring.js';

/** A session, and the name of the cookie in which the browser holds it. */
export interface HeldSession {
  readonly id: string;
  readonly cookie: string;
}

/** A sign-in in progress. */
export interface SignIn {
  readonly provider: string;
  readonly nonce: string;
  readonly verifier: string;
  readonly returnUrl: CheckedUrl;
  readonly startedAt: number;
  /** The step-up that was asked for. */
  readonly demand: StepUpRequest;
  /** With `prompt=none`: whether the result goes to a parent page or to the top level. */
  readonly silent?: 'frame' | 'top';
  readonly dpopKey?: DpopKey;
  /** The callback comes from another site, and so without the Strict cookies of these sessions. */
  readonly replaces: readonly HeldSession[];
  /** Sessions that the browser's other tabs have got since this sign-in started. */
  readonly meanwhile?: readonly HeldSession[];
}

const LIFETIME = 30 * 60_000;
const MOST_PER_BROWSER = 24;
const STATE = /^[\w-]{43}$/;
const NAME_CHARACTERS = 8;

/**
 * Each sign-in has a record and a small cookie of its own, so that tabs do not overwrite each other. The cookie holds
 * a secret, `state` is its hash, and the record is stored under another hash of it.
 */
export class SignIns {
  private readonly keyring: Keyring<SignIn>;
  private readonly prefix: string;

  constructor(
    private readonly store: Store,
    keys: readonly string[],
    private readonly writer: CookieWriter,
  ) {
    this.keyring = new Keyring(keys, 'sign-in');
    this.prefix = `${writer.stem}_in_`;
  }

  static newState(): { readonly secret: string; readonly state: string } {
    const secret = randomSecret(18);
    return { secret, state: digest(secret) };
  }

  /** Gives the number of bytes that it stored. */
  async save(exchange: Exchange, secret: string, signIn: SignIn): Promise<number> {
    const key = keyOf(secret);
    const value = this.keyring.seal(signIn, key);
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
  async find(exchange: Exchange, state: string | undefined): Promise<(SignIn & { readonly key: string }) | undefined> {
    const secret = state && STATE.test(state) && exchange.cookie(this.nameOf(state));
    if (!secret || digest(secret) !== state) return undefined;
    const key = keyOf(secret);
    const record = await this.store.get(key, { fresh: true });
    const signIn = record && this.keyring.open(record.value, key);
    return signIn && { ...signIn, key };
  }

  /** True for exactly one caller, so that a code is never redeemed twice. */
  async take(exchange: Exchange, state: string, key: string): Promise<boolean> {
    const removed = await this.store.remove(key);
    exchange.reply.setCookie(this.writer.roundTrip(this.nameOf(state), '', 0));
    return removed !== undefined;
  }

  /** Tells the browser's other sign-ins of a new session, whose Strict cookie their callbacks will not see. */
  async announce(exchange: Exchange, session: HeldSession): Promise<void> {
    const keys = this.cookiesIn(exchange).map(({ value }) => keyOf(value));
    const notes = keys.slice(-MOST_PER_BROWSER).map(async (key) => {
      const record = await this.store.get(key, { fresh: true });
      const signIn = record && this.keyring.open(record.value, key);
      if (!signIn) return;
      const meanwhile = [...(signIn.meanwhile ?? []), session].slice(-MOST_PER_BROWSER);
      await this.store.replace(key, record.value, this.keyring.seal({ ...signIn, meanwhile }, key));
    });
    // A lost note costs a spare session, which is no reason to fail this one.
    await Promise.allSettled(notes);
  }

  /** Callbacks that overlap each make a session and see nothing of each other but these. */
  tabsIn(exchange: Exchange): string[] {
    const marks = this.cookiesIn(exchange).map(({ name }) => name.slice(-NAME_CHARACTERS));
    return marks.length > 1 ? marks.slice(-MOST_PER_BROWSER) : [];
  }

  /** Oldest first, as browsers list them. */
  private cookiesIn(exchange: Exchange): Cookie[] {
    return exchange.cookies.ours.filter(({ name }) => name.startsWith(this.prefix) && /^[\w-]+$/.test(name));
  }

  private nameOf(state: string): string {
    return `${this.prefix}${state.slice(0, NAME_CHARACTERS)}`;
  }
}

const keyOf = (secret: string): string => `i:${digest(`sign-in ${secret}`)}`;
