import type { StepUpRequest } from '../oauth/step-up-request.js';
import type { DpopKey } from '../oidc/dpop.js';
import type { Provider } from '../oidc/provider.js';
import type { Claims } from '../verify/claims.js';

// These types are the stored format 1. Fields may be added if they are optional. Times are epoch milliseconds.

export interface Token {
  readonly value: string;
  readonly type: 'Bearer' | 'DPoP';
  readonly receivedAt: number;
  readonly lifetime?: number;
  /** It was fetched because an API refused the one before. */
  readonly replacesRefused?: boolean;
}

export interface SessionData {
  readonly provider: string;
  readonly registration: string;
  readonly iss: string;
  readonly sub: string;
  /** The provider's own session. */
  readonly sid?: string;
  /** The index's tag for the verified address of the sign-in. Only for a provider with `signals`. */
  readonly emailTag?: string;
  readonly sessionState?: string;
  /** The `sid` of our logout URL. */
  readonly logoutId: string;
  readonly createdAt: number;
  readonly endsAt: number;
  /** When the user last proved who they are, on our clock. */
  readonly authenticatedAt?: number;
  /** The step-up that the sign-in asked for, to notice an API that asks again. */
  readonly demand?: StepUpRequest;
  /** How many sign-ins in quick succession have each replaced a live session, this one being the last. */
  readonly repeats?: number;
  /** Marks of the sign-ins that the browser had in progress, if several. Sessions that share one are that browser's. */
  readonly tabs?: readonly string[];
  /** When the browser registered a device key. From then on the session needs the short-lived cookie too. */
  readonly boundAt?: number;
  readonly userAgent?: string;
  readonly address?: string;

  readonly claims: Claims;
  /** Kept apart too, since a refresh may renew the ID token's claims and not these. */
  readonly userinfo?: Claims;
  /** When the provider last gave all of them. The first release does not write this. */
  readonly claimsAt?: number;
  readonly scopes: readonly string[];
  readonly idToken: string;
  readonly refreshToken?: string;
  readonly dpopKey?: DpopKey;
  readonly accessToken: Token;
  /** Tokens for other APIs, by all the parameters that they were asked for with. */
  readonly otherTokens?: Readonly<Record<string, Token>>;
}

/** What a sign-in brings; the rest is set when the record is made. */
export type SessionFields = Omit<SessionData, 'createdAt' | 'endsAt'>;

export interface Session {
  /** The hash of the cookie's value: it names the session, and is of no use as a cookie. */
  readonly id: string;
  /** Absent for the main site. */
  readonly site?: string;
  readonly provider: Provider;
  readonly data: SessionData;
  /** When it ends unless there is more activity. */
  readonly expiresAt: number;
}

export type EndReason =
  | 'logout'
  | 'replaced'
  | 'backchannel'
  | 'frontchannel'
  | 'signal'
  | 'admin'
  | 'user'
  | 'refresh_refused'
  | 'user_refused'
  | 'token_expired';

/** What may be shown of a session: no token, and nothing that works as a cookie. */
export interface SessionSummary {
  readonly id: string;
  /** Absent for the main site. */
  readonly site?: string;
  readonly provider: string;
  readonly sub: string;
  readonly sid?: string;
  readonly createdAt: string;
  readonly expiresAt: string;
  readonly userAgent?: string;
  readonly address?: string;
  /** Present for a session that is bound to a device. */
  readonly deviceBound?: true;
}

export function summarize({ id, site, data, expiresAt }: Session): SessionSummary {
  const { provider, sub, sid, userAgent, address } = data;
  const iso = (time: number): string => new Date(time).toISOString();
  return {
    id,
    site,
    provider,
    sub,
    sid,
    createdAt: iso(data.createdAt),
    expiresAt: iso(expiresAt),
    userAgent,
    address,
    deviceBound: data.boundAt ? true : undefined,
  };
}
