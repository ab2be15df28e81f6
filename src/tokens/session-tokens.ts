import { LRUCache } from 'lru-cache';
import { isRefusal, reasonOf, toRefusal } from '../http/refusal.js';
import { providerUnavailable } from '../oidc/provider-errors.js';
import { Lease, leaseKeyOf } from '../sessions/lease.js';
import type { Session, Token } from '../sessions/session.js';
import { Flights } from './flights.js';
import { claimsDueAt, freshnessOf, hasNewerClaims, supersedes } from './freshness.js';
import { LEAST_REFRESH_TIMEOUT, Renewal, type RenewalParts, sessionEnded } from './renewal.js';
import { asStepUp, SIGN_IN_TOKEN, type TokenRequest } from './token-request.js';

export const tokenOf = ({ data }: Session, { key }: TokenRequest): Token | undefined =>
  key ? data.otherTokens?.[key] : data.accessToken;

export const canRenew = ({ data }: Session, request: TokenRequest): boolean =>
  request.isExchange || Boolean(data.refreshToken);

/** The longest wait before another refresh, after one that brought tokens but no claims. */
const LONGEST_CLAIMS_PAUSE = 10_000;

/** Keeps a session's tokens usable, with one renewal at a time per session in the whole cluster. */
export class SessionTokens {
  private readonly flights: Flights<Session>;
  /** By session, when a refresh last brought tokens but no claims. Each call must not cause another. */
  private readonly withoutClaims = new LRUCache<string, number>({ maxSize: 100_000, sizeCalculation: () => 1 });

  constructor(private readonly parts: RenewalParts) {
    this.flights = new Flights(parts.background);
  }

  /** The session, holding a usable token for the request. Only an expired or missing token is waited for. */
  ensure(session: Session, request: TokenRequest): Session | Promise<Session> {
    const token = tokenOf(session, request);
    const freshness = token ? freshnessOf(token) : 'expired';
    if (freshness === 'expired') return this.renew(session, request);
    if (freshness === 'aging' && canRenew(session, request)) {
      this.flights.startUnlessJustFailed(`${session.id} ${request.key}`, session.provider.config.timeout, (dismiss) =>
        this.renewOnce(session, request, undefined, dismiss),
      );
    }
    return session;
  }

  /**
   * The one rule for the age of claims, for every use of a session. Those that are due are renewed first. If the
   * provider gives no verdict, the old ones stand: for `claimsGrace` where they decide something, and else for good.
   */
  withCurrentClaims(session: Session, decidesByClaims: boolean, dueAt = claimsDueAt): Session | Promise<Session> {
    return dueAt(session) > Date.now() ? session : this.renewClaims(session, decidesByClaims, dueAt);
  }

  /** The same, for a caller that only looks at the session: one that has just ended is none, and a step-up can wait. */
  async unlessEnded(session: Session, decidesByClaims: boolean): Promise<Session | undefined> {
    try {
      return await this.withCurrentClaims(session, decidesByClaims);
    } catch (error) {
      if (isRefusal(error, 'unauthenticated')) return undefined;
      if (isRefusal(error, 'step_up_required') && !decidesByClaims) return session;
      throw error;
    }
  }

  private async renewClaims(seen: Session, decidesByClaims: boolean, dueAt: typeof claimsDueAt): Promise<Session> {
    const { claimsGrace, require } = seen.provider.config;
    const triedAt = this.withoutClaims.get(seen.id) ?? -Infinity;
    const hasJustTried = Date.now() - triedAt < Math.min(LONGEST_CLAIMS_PAUSE, claimsGrace / 4);
    let cause = 'userinfo gave no claims';
    const session = hasJustTried
      ? seen
      : await this.renew(seen, SIGN_IN_TOKEN).catch((error) => {
          if (!isRefusal(error, 'provider_unavailable', 'token_unavailable', 'store_unavailable')) throw error;
          cause = reasonOf(error);
          return seen;
        });
    if (!(decidesByClaims || require) || Date.now() < dueAt(session) + claimsGrace) return session;
    throw providerUnavailable(`the session's claims could not be renewed within claimsGrace: ${cause}`);
  }

  /** Replaces the token that `session` holds, unless somebody else just has. */
  renew(session: Session, request: TokenRequest, options?: { readonly refused: true }): Promise<Session> {
    return this.flights.join(`${session.id} ${request.key}`, session.provider.config.timeout, (dismiss) =>
      this.renewOnce(session, request, options?.refused, dismiss),
    );
  }

  private async renewOnce(
    seen: Session,
    request: TokenRequest,
    refused: boolean | undefined,
    dismiss: (error: unknown) => void,
  ): Promise<Session> {
    const { sessions, background } = this.parts;
    // Before the lease, which renewing the subject token needs too.
    if (request.isExchange) await this.ensure(seen, SIGN_IN_TOKEN);
    const lease = new Lease(sessions.store, leaseKeyOf(seen.id));
    const giveUpAt = performance.now() + Math.max(seen.provider.config.timeout, LEAST_REFRESH_TIMEOUT);
    if (!(await lease.acquire(seen.data.endsAt, () => performance.now() < giveUpAt && !background.abandoned))) {
      throw providerUnavailable('another process is still waiting for the provider to refresh this session');
    }
    try {
      const session = await sessions.find(seen.id, { fresh: true });
      if (!session) throw sessionEnded();
      if (supersedes(tokenOf(session, request), tokenOf(seen, request))) return session;
      if (!request.key && hasNewerClaims(session, seen)) return session;
      return await this.audited(session, request, new Renewal(this.parts, session, refused, dismiss));
    } finally {
      background.track(lease.release());
    }
  }

  private async audited(session: Session, request: TokenRequest, renewal: Renewal): Promise<Session> {
    const { provider, data, id } = session;
    const fields = { session: id, provider: provider.name, sub: data.sub };
    try {
      const renewed = await (request.key
        ? renewal.renewOtherToken(request, data.accessToken.value)
        : renewal.renewSignInToken());
      if (!request.key && claimsDueAt(renewed) <= Date.now()) this.withoutClaims.set(id, Date.now());
      provider.telemetry.audit('refresh', fields);
      return renewed;
    } catch (error) {
      provider.telemetry.audit('refresh_failed', { ...fields, code: toRefusal(error).code, reason: reasonOf(error) });
      throw asStepUp(error);
    }
  }
}
