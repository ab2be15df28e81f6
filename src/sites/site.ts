import type { Config } from '../config/parse-config.js';
import type { Exchange } from '../http/exchange.js';
import type { CheckedUrl, PublicUrl } from '../http/public-url.js';
import type { RateLimit } from '../http/rate-limit.js';
import type { Provider } from '../oidc/provider.js';
import type { Keyring } from '../sessions/keyring.js';
import type { EndReason, SessionSummary } from '../sessions/session.js';
import type { SessionCookies } from '../sessions/session-cookies.js';
import type { Sessions } from '../sessions/sessions.js';
import type { SignIns } from '../sessions/sign-ins.js';
import type { Store } from '../stores/store.js';
import type { Log } from '../telemetry/log.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import type { ClaimsHook } from '../tokens/admit-user.js';
import type { Credentials } from '../tokens/credentials.js';
import type { Claims } from '../verify/claims.js';

export interface LogoutNotice {
  readonly provider: string;
  /** Of the logout token, which has passed validation. */
  readonly claims: Claims;
  /** What the gateway would end. */
  readonly sessions: readonly SessionSummary[];
  /** All sessions of that user at that provider. */
  readonly userSessions: readonly SessionSummary[];
}

type LogoutVerdict = readonly SessionSummary[] | boolean | undefined;

/** What a host app may bring. */
export interface Hooks {
  /** Runs at sign-in and at each refresh, which brings the provider's claims anew. Refusing then ends the session. */
  readonly onClaims?: ClaimsHook;
  /** Gives the sessions to end, `false` to refuse the token, or `true` or nothing to let the gateway decide. */
  readonly onLogoutToken?: (notice: LogoutNotice) => LogoutVerdict | Promise<LogoutVerdict>;
  /** Runs once, in the process that ended the session. A session that just expires is not reported. */
  readonly onSessionEnd?: (session: SessionSummary, reason: EndReason) => void | Promise<void>;
  /** In place of `session.store`. It needs `session.keys`, and is closed with the gateway. */
  readonly store?: Store;
  /** In place of the JSON lines on standard output. */
  readonly log?: Log;
}

/** Everything that an endpoint may use. */
export interface Site {
  readonly config: Config;
  readonly publicUrl: PublicUrl;
  readonly providers: ReadonlyMap<string, Provider>;
  readonly store: Store;
  readonly sessions: Sessions;
  readonly cookies: SessionCookies;
  readonly signIns: SignIns;
  readonly logoutStates: Keyring<{ readonly returnUrl: CheckedUrl }>;
  readonly credentials: Credentials;
  readonly rateLimit: RateLimit;
  readonly passwordLimits: { readonly perUser: RateLimit; readonly perAddress: RateLimit };
  readonly telemetry: Telemetry;
  readonly hooks: Hooks;
  /** Whether merely arriving at this URL from our own origin could change something. */
  actsOnArrival(url: CheckedUrl): boolean;
  /** Whether a route's `host` takes this host name. */
  namesHost(hostname: string): boolean;
  isDraining(): boolean;
}

export type Handler = (exchange: Exchange, services: Site) => void | Promise<void>;
