import type { EndReason, SessionSummary } from '../sessions/session.js';
import type { Store } from '../stores/store.js';
import type { Log } from '../telemetry/log.js';
import type { ClaimsHook } from '../tokens/admit-user.js';
import type { Claims } from '../verify/claims.js';

export interface LogoutNotice {
  /** Absent for the main site. */
  readonly site?: string;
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
