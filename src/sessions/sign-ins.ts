import type { CookieWriter } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import type { CheckedUrl } from '../http/public-url.js';
import type { RefusalCode } from '../http/refusal.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import type { DpopKey } from '../oidc/dpop.js';
import type { Store } from '../stores/store.js';
import { Keyring } from './keyring.js';
import { keyOf, MOST_PER_BROWSER, NAME_CHARACTERS, RoundTrips } from './round-trips.js';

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

/** Where a sign-in leads. It is kept for a moment after the end, for a service worker that repeats the last step. */
export type Arrival = Pick<SignIn, 'returnUrl' | 'silent'>;

/** How a sign-in's last step went the first time, for answering a repeat. */
export interface Outcome {
  readonly isLoggedIn: boolean;
  readonly refusal?: { readonly code: RefusalCode; readonly message: string; readonly loginUrl?: string };
}

/** The sign-ins that are in progress at a provider. */
export class SignIns extends RoundTrips<SignIn> {
  constructor(store: Store, keys: readonly string[], writer: CookieWriter) {
    super(store, new Keyring(keys, 'sign-in'), writer, 'in');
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

  /** Marks of the browser's open sign-ins. Overlapping callbacks each make a session, and only these marks link them. */
  tabsIn(exchange: Exchange): string[] {
    const marks = this.cookiesIn(exchange).map(({ name }) => name.slice(-NAME_CHARACTERS));
    return marks.length > 1 ? marks.slice(-MOST_PER_BROWSER) : [];
  }
}
