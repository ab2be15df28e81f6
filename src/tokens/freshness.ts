import { renewalMargin, travelMargin } from '../oauth/provider-calls.js';
import type { TokenSet } from '../oidc/request-tokens.js';
import type { Session, SessionData, Token } from '../sessions/session.js';

const UNKNOWN_LIFETIME_RENEWAL = 5 * 60_000;
const REFUSAL_COOLDOWN = 30_000;

/**
 * An aging token is still used while its successor is fetched. Both margins are shares of the lifetime, so that
 * a short-lived token does not cause a refresh per request.
 */
export function freshnessOf({ receivedAt, lifetime }: Token): 'fresh' | 'aging' | 'expired' {
  const age = Date.now() - receivedAt;
  if (lifetime === undefined) return age > UNKNOWN_LIFETIME_RENEWAL ? 'aging' : 'fresh';
  if (age >= lifetime - travelMargin(lifetime)) return 'expired';
  return age >= lifetime - renewalMargin(lifetime) ? 'aging' : 'fresh';
}

/** Claims of unknown age count from this process's start, so that an upgrade does not make all of them overdue at once. */
const claimsAtOf = ({ data }: Session): number =>
  data.claimsAt ?? Math.max(data.accessToken.receivedAt, performance.timeOrigin);

/** With `protocol: oauth2` the access token is all that it takes. */
export const canRenewClaims = ({ data, provider }: Session): boolean =>
  Boolean(data.refreshToken) || provider.config.protocol === 'oauth2';

/** When a session's claims reach `claimsMaxAge`. Never, if it has nothing to renew them with. */
export const claimsTooOldAt = (session: Session): number =>
  canRenewClaims(session) ? claimsAtOf(session) + session.provider.config.claimsMaxAge : Infinity;

/** When they must be renewed: at that age, or with the end of the access token that they came with. */
export function claimsDueAt(session: Session): number {
  const { refreshToken, claimsAt = Infinity, accessToken } = session.data;
  const { receivedAt, lifetime } = accessToken;
  if (!refreshToken || lifetime === undefined) return claimsTooOldAt(session);
  return Math.min(claimsTooOldAt(session), Math.min(claimsAt, receivedAt) + lifetime - travelMargin(lifetime));
}

/** Ages the claims just so far that they are due now, so that `claimsGrace` counts from here and never starts again. */
export function withClaimsDue({ data, provider }: Pick<Session, 'data' | 'provider'>): SessionData {
  const { lifetime } = data.accessToken;
  const withToken = data.refreshToken && lifetime !== undefined ? lifetime - travelMargin(lifetime) : Infinity;
  const dueNow = Date.now() - Math.min(provider.config.claimsMaxAge, withToken);
  return { ...data, claimsAt: Math.min(data.claimsAt ?? dueNow, dueNow) };
}

/** An API that refuses the replacement too is broken, and must not cause a refresh per call. */
export const isWorthReplacing = (refused: Token): boolean =>
  !refused.replacesRefused || Date.now() - refused.receivedAt > REFUSAL_COOLDOWN;

/** Whether somebody else has already put a usable token in the place of the one that we saw. */
export const supersedes = (stored: Token | undefined, seen: Token | undefined): stored is Token =>
  stored !== undefined &&
  (stored.receivedAt !== seen?.receivedAt || stored.value !== seen.value) &&
  freshnessOf(stored) !== 'expired';

/** The same for claims that somebody else has looked up with the token that we saw. */
export const hasNewerClaims = ({ data }: Session, seen: Session): boolean =>
  !data.refreshToken && data.claimsAt !== seen.data.claimsAt && freshnessOf(data.accessToken) !== 'expired';

export function toToken(tokens: TokenSet, previous?: Token, replacesRefused?: boolean, receivedAt = Date.now()): Token {
  const { accessToken: value, type, lifetime = previous?.lifetime } = tokens;
  return { value, type, receivedAt, lifetime, replacesRefused };
}
