import type { Provider } from '../oidc/provider.js';
import type { Session } from '../sessions/session.js';
import type { Presentation } from '../verify/check-binding.js';
import type { Subject } from '../verify/check-rules.js';
import { CLOCK_TOLERANCE_SECONDS, type Claims, scopesOf } from '../verify/claims.js';

/** Who is calling. Rules see a session and a bearer token alike. */
export interface Caller extends Subject {
  readonly provider: Provider;
  readonly sub?: string;
  /** Epoch milliseconds. */
  readonly authenticatedAt?: number;
  /** When a bearer token expires. */
  readonly expiresAt?: number;
  readonly session?: Session;
  readonly bearer?: Presentation;
}

export function callerOfSession(session: Session): Caller {
  const { provider, data } = session;
  const { claims, scopes, sub, authenticatedAt } = data;
  return { provider, sub, claims, scopes, roleClaims: provider.config.roleClaims, authenticatedAt, session };
}

export function callerOfToken(provider: Provider, bearer: Presentation, claims: Claims): Caller {
  const authTime = Number(claims.auth_time);
  // A time in the future would pass for recent for ever.
  const isPast = authTime > 0 && authTime <= Date.now() / 1000 + CLOCK_TOLERANCE_SECONDS;
  return {
    provider,
    sub: typeof claims.sub === 'string' ? claims.sub : undefined,
    claims,
    scopes: scopesOf(claims),
    roleClaims: provider.config.roleClaims,
    authenticatedAt: isPast ? authTime * 1000 : undefined,
    expiresAt: Number(claims.exp) * 1000 || undefined,
    bearer,
  };
}
