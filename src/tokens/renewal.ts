import { setTimeout as sleep } from 'node:timers/promises';
import { isRefusal, Refusal, reasonOf } from '../http/refusal.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import { UnknownUser } from '../oidc/call-user-api.js';
import { claimsForToken } from '../oidc/claims-request.js';
import { fetchUserinfo } from '../oidc/fetch-userinfo.js';
import { lookUpUser } from '../oidc/look-up-user.js';
import { ProviderRefusal } from '../oidc/provider-errors.js';
import { peekClaims, requestTokens, type TokenSet } from '../oidc/request-tokens.js';
import { verifyIdToken } from '../oidc/verify-tokens.js';
import type { Background } from '../sessions/background.js';
import { findSessions } from '../sessions/search-sessions.js';
import type { EndReason, Session, SessionData } from '../sessions/session.js';
import type { Sessions } from '../sessions/sessions.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { admitUser, type ClaimsHook } from './admit-user.js';
import { canRenewClaims, claimsDueAt, freshnessOf, toToken } from './freshness.js';
import { signInResourceOf, type TokenRequest } from './token-request.js';

export interface RenewalParts {
  readonly sessions: Sessions;
  readonly background: Background;
  readonly onClaims?: ClaimsHook;
}

/** Longer than callers wait: a reply that comes late still holds the only valid refresh token. */
export const LEAST_REFRESH_TIMEOUT = 30_000;
const SAVE_RETRY_DELAY = 200;

export const sessionEnded = (reason?: string): Refusal =>
  new Refusal('unauthenticated', 'The session has ended. Sign in again.', { reason });

type RenewedClaims = Partial<Pick<SessionData, 'claims' | 'userinfo' | 'idToken' | 'claimsAt'>>;

/** One renewal of one of a session's tokens. It runs under the session's lease, on a record that was just read. */
export class Renewal {
  private readonly startedAt = Date.now();
  /** The refresh token that the record must still hold for our writes to apply. */
  private refreshToken?: string;
  /** A token ages from the provider's answer, however long saving it takes. */
  private answeredAt?: number;

  constructor(
    private readonly parts: RenewalParts,
    private readonly session: Session,
    private readonly replacesRefused: boolean | undefined,
    private readonly dismissCallers: (error: unknown) => void,
  ) {
    this.refreshToken = session.data.refreshToken;
  }

  /** The sign-in's own token, and with it the claims. */
  async renewSignInToken(): Promise<Session> {
    const { provider, data } = this.session;
    if (!data.refreshToken) return this.renewClaimsAlone();
    const scope = provider.config.refreshNamesScopes ? provider.config.scopes?.join(' ') : undefined;
    let tokens: TokenSet;
    try {
      tokens = await this.spendRefreshToken({ resource: signInResourceOf(provider), scope });
    } catch (error) {
      // Until a refresh is due the session is good by itself, so only the standard word for a dead grant ends it.
      const isDue = claimsDueAt(this.session) <= Date.now();
      if (!(error instanceof ProviderRefusal) || !error.isAboutGrant || !(isDue || error.error === 'invalid_grant'))
        throw error;
      // Had we stalled and lost the lease, the refusal would be about a token that the session no longer uses.
      const latest = await this.parts.sessions.find(this.session.id, { fresh: true });
      return latest && latest.data.refreshToken !== this.refreshToken
        ? latest
        : this.end('refresh_refused', reasonOf(error));
    }
    const accessToken = toToken(tokens, data.accessToken, this.replacesRefused, this.answeredAt);
    const identity = await (provider.config.protocol === 'oauth2'
      ? this.lookUpClaims(tokens.accessToken)
      : this.renewClaims(tokens));
    return this.save((latest) => ({ ...latest, ...identity, accessToken, scopes: tokens.scopes ?? latest.scopes }));
  }

  /** A token for another API. Whatever the provider says to this, the session stays. */
  async renewOtherToken(request: TokenRequest, subject: string): Promise<Session> {
    const { provider, data } = this.session;
    if (!request.isExchange && !data.refreshToken) {
      throw new Refusal('token_unavailable', 'The gateway cannot get the token for this route.', {
        reason: 'a token for other scopes or another resource needs a refresh token, and the provider gave none',
      });
    }
    const previous = data.otherTokens?.[request.key];
    // The step-up may have been for this API. Asked for ever after, its claims would outlast their reason.
    const tokens = request.isExchange
      ? await request.exchange(provider, subject, { dpopKey: data.dpopKey })
      : await this.spendRefreshToken(request.parameters, previous ? undefined : data.demand);
    const token = toToken(tokens, previous, this.replacesRefused, this.answeredAt);
    return this.save((latest) => ({ ...latest, otherTokens: { ...latest.otherTokens, [request.key]: token } }));
  }

  /** Saves a rotated refresh token before anything else can fail. */
  private async spendRefreshToken(
    parameters: Readonly<Record<string, string | undefined>>,
    stepUp?: StepUpRequest,
  ): Promise<TokenSet> {
    const { provider, data } = this.session;
    let rotated = this.refreshToken;
    try {
      return await requestTokens(
        provider,
        'refresh_token',
        { ...parameters, refresh_token: this.refreshToken, claims: claimsForToken(provider.config, stepUp) },
        {
          dpopKey: data.dpopKey,
          timeout: Math.max(provider.config.timeout, LEAST_REFRESH_TIMEOUT),
          onRefreshToken(token) {
            rotated = token;
          },
        },
      );
    } finally {
      this.answeredAt = Date.now();
      if (rotated && rotated !== this.refreshToken) await this.saveRotated(rotated);
    }
  }

  private async saveRotated(rotated: string): Promise<void> {
    try {
      await this.save((latest) => ({ ...latest, refreshToken: rotated }));
      this.refreshToken = rotated;
    } catch (error) {
      if (isRefusal(error, 'unauthenticated')) await this.revokeOrphan(rotated);
      throw error;
    }
  }

  /** The session ended while the provider was answering. A sign-in that has just replaced it may share its grant. */
  private async revokeOrphan(token: string): Promise<void> {
    const { sessions } = this.parts;
    const { provider, data } = this.session;
    const others = await findSessions(sessions, { sub: data.sub, provider: provider.name }).catch(() => []);
    const successor = others.find((other) => other.data.sid === data.sid && other.data.createdAt >= this.startedAt);
    if (!successor) sessions.revoke(provider, token);
  }

  private async renewClaimsAlone(): Promise<Session> {
    const { accessToken } = this.session.data;
    if (!canRenewClaims(this.session) || freshnessOf(accessToken) === 'expired') {
      return this.end('token_expired', 'the access token expired, and there is no refresh token');
    }
    const identity = await this.lookUpClaims(accessToken.value);
    return this.save((latest) => ({ ...latest, ...identity }));
  }

  /** For `protocol: oauth2`. Without a verdict, the claims stay as old as they were. */
  private async lookUpClaims(accessToken: string): Promise<RenewedClaims> {
    const { provider, data, site } = this.session;
    try {
      const { id, userinfo } = await lookUpUser(provider, accessToken);
      if (id.sub !== data.sub) throw new UnknownUser('userinfo names another user');
      const sources = { id, userinfo, accessToken, site, previous: data.claims };
      return { claims: await admitUser(provider, sources, this.parts.onClaims), userinfo, claimsAt: Date.now() };
    } catch (error) {
      if (error instanceof UnknownUser || isRefusal(error, 'forbidden'))
        return this.end('user_refused', reasonOf(error));
      if (!isRefusal(error, 'provider_unavailable', 'token_unavailable')) throw error;
      provider.telemetry.log.warn({ provider: provider.name, reason: reasonOf(error) }, 'claims were not renewed');
      return {};
    }
  }

  private async renewClaims(tokens: TokenSet): Promise<RenewedClaims> {
    const { provider, data } = this.session;
    const { accessToken, idToken = data.idToken } = tokens;
    const id = tokens.idToken ? await verifyIdToken(provider, idToken).catch(refuseIdToken) : peekClaims(idToken);
    try {
      // OIDC Core §12.2
      if (id.sub !== data.sub || id.iss !== data.iss) throw new InvalidToken('names another user');
      const fresh = await fetchUserinfo(provider, tokens, data.sub, data.dpopKey).catch((error) => {
        if (!isRefusal(error, 'provider_unavailable')) throw error;
        return undefined;
      });
      // What userinfo has stopped saying is noted as null, or an ID token from before would say it again.
      const withdrawn = Object.keys((!tokens.idToken && data.userinfo) || {}).map((name) => [name, null]);
      // Without an answer from userinfo, those of its claims that a new ID token does not repeat stay as old as they were.
      const hasNewEmail = 'email' in id && id.email !== (data.userinfo?.email ?? peekClaims(data.idToken).email);
      const asksUserinfo = provider.config.userinfo && provider.known?.userinfo_endpoint;
      const unconfirmed = Object.entries((!fresh && asksUserinfo && data.userinfo) || {}).filter(
        ([name]) => name !== 'sub' && !(tokens.idToken && (name in id || (name === 'email_verified' && hasNewEmail))),
      );
      const userinfo = fresh
        ? { ...Object.fromEntries(withdrawn), ...fresh }
        : data.userinfo && Object.fromEntries(unconfirmed);
      const isCurrent = unconfirmed.every(([, value]) => value === null);
      const sources = {
        id,
        userinfo,
        accessToken,
        site: this.session.site,
        previous: data.claims,
      };
      const claims = await admitUser(provider, sources, this.parts.onClaims);
      return {
        claims,
        userinfo,
        idToken,
        claimsAt: isCurrent ? this.answeredAt : (data.claimsAt ?? data.accessToken.receivedAt),
      };
    } catch (error) {
      if (error instanceof InvalidToken) return this.end('user_refused', `the refreshed ID token ${error.message}`);
      if (isRefusal(error, 'forbidden')) return this.end('user_refused', reasonOf(error));
      throw error;
    }
  }

  /** Keeps trying while the store is down: the provider will not give this token again. */
  private async save(change: (latest: SessionData) => SessionData): Promise<Session> {
    const { sessions, background } = this.parts;
    const ifUnchanged = (latest: SessionData): SessionData =>
      latest.refreshToken === this.refreshToken ? change(latest) : latest;
    for (;;) {
      try {
        const saved = await sessions.update(this.session.id, ifUnchanged);
        if (!saved) throw sessionEnded();
        return saved;
      } catch (error) {
        if (!isRefusal(error, 'store_unavailable') || background.abandoned || Date.now() > this.session.data.endsAt)
          throw error;
        this.dismissCallers(error);
        await sleep(SAVE_RETRY_DELAY);
      }
    }
  }

  private async end(reason: EndReason, cause: string): Promise<never> {
    // The provider's word stands even if the store cannot take it just now; the next use asks again.
    await this.parts.sessions.end(this.session, reason).catch(() => false);
    throw sessionEnded(cause);
  }
}

/** A provider that sends a bad ID token is broken, which is no reason to sign its users out. */
function refuseIdToken(error: unknown): never {
  if (!(error instanceof InvalidToken)) throw error;
  throw new Refusal('token_unavailable', 'The identity provider sent an ID token that is not valid.', {
    reason: `the refreshed ID token ${error.message}`,
  });
}
