import { findShortfall, queryFor, requirementOf } from '../access/step-up.js';
import type { Exchange } from '../http/exchange.js';
import { asText } from '../http/json.js';
import { Refusal, reasonOf, toRefusal } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import { UnknownUser } from '../oidc/call-user-api.js';
import { fetchUserinfo } from '../oidc/fetch-userinfo.js';
import { lookUpUser } from '../oidc/look-up-user.js';
import type { Provider } from '../oidc/provider.js';
import type { TokenSet } from '../oidc/request-tokens.js';
import { type IdClaims, verifyIdToken } from '../oidc/verify-tokens.js';
import type { Session } from '../sessions/session.js';
import type { SignIn } from '../sessions/sign-ins.js';
import type { Site } from '../sites/site.js';
import { admitUser } from '../tokens/admit-user.js';
import { toToken } from '../tokens/freshness.js';
import { CLOCK_TOLERANCE_SECONDS, type Claims } from '../verify/claims.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { replaceSessions } from './replace-sessions.js';

type Attempt = Pick<SignIn, 'demand' | 'startedAt' | 'replaces' | 'meanwhile' | 'dpopKey'> & {
  readonly nonce?: string;
  readonly sessionState?: string;
};

/** `auth_time` and `iat` are whole seconds. */
const ROUNDING = 2000;
const LONGEST_NOTE = 300;

/** Measured against the token's own `iat`, so that it does not matter what the provider's clock says. */
function authenticatedAtOf({ auth_time: time, iat }: IdClaims): number | undefined {
  if (typeof time !== 'number' || time <= 0 || time > iat + CLOCK_TOLERANCE_SECONDS) return undefined;
  const age = (iat - time) * 1000;
  return Date.now() - (age > ROUNDING ? age : 0);
}

interface Authenticated {
  readonly id: Claims & { readonly iss: string; readonly sub: string };
  readonly userinfo?: Claims;
  readonly idToken?: string;
  readonly authenticatedAt?: number;
}

function checkStepUp({ demand, startedAt }: Attempt, claims: Claims, authenticatedAt?: number): void {
  const shortfall = findShortfall({ claims, authenticatedAt }, requirementOf(demand), startedAt - ROUNDING);
  if (!shortfall) return;
  throw new Refusal(
    'forbidden',
    `The step-up did not work: the identity provider was asked for ${shortfall}, and did not give it.`,
  );
}

async function authenticate(provider: Provider, tokens: TokenSet, attempt: Attempt): Promise<Authenticated> {
  if (provider.config.protocol === 'oauth2') {
    // Only an ID token could show a step-up.
    checkStepUp(attempt, {});
    return lookUpUser(provider, tokens.accessToken);
  }
  const { idToken } = tokens;
  const id = await verifyIdToken(provider, idToken, attempt.nonce);
  const authenticatedAt = authenticatedAtOf(id);
  checkStepUp(attempt, id, authenticatedAt);
  return { id, idToken, authenticatedAt, userinfo: await fetchUserinfo(provider, tokens, id.sub, attempt.dpopKey) };
}

async function describeSession(exchange: Exchange, site: Site, provider: Provider, tokens: TokenSet, attempt: Attempt) {
  const { demand: stepUp, dpopKey } = attempt;
  // The token ages while the user is looked up.
  const accessToken = toToken(tokens);
  const { id, userinfo, idToken = '', authenticatedAt } = await authenticate(provider, tokens, attempt);
  const sid = asText(id.sid);
  return {
    provider: provider.name,
    registration: provider.registration,
    iss: id.iss,
    sub: id.sub,
    sid,
    sessionState: attempt.sessionState?.slice(0, LONGEST_NOTE),
    logoutId: sid ?? randomSecret(16),
    authenticatedAt,
    demand: Object.keys(queryFor(stepUp)).length > 0 ? stepUp : undefined,
    userAgent: exchange.headers['user-agent']?.slice(0, LONGEST_NOTE),
    address: exchange.peer.client,
    claims: await admitUser(
      provider,
      { id, userinfo, accessToken: tokens.accessToken, site: site.name },
      site.shared.hooks.onClaims,
    ),
    userinfo,
    claimsAt: Date.now(),
    scopes: tokens.scopes ?? provider.scopes(await provider.metadata()),
    idToken,
    refreshToken: tokens.refreshToken,
    dpopKey,
    accessToken,
  };
}

/** Turns a token response into a session and its cookie. Until that has worked, the old session is left alone. */
export async function finishSignIn(
  exchange: Exchange,
  site: Site,
  provider: Provider,
  tokens: TokenSet,
  attempt: Attempt,
): Promise<Session> {
  const { telemetry } = site;
  const fields = await describeSession(exchange, site, provider, tokens, attempt).catch((error) => {
    if (error instanceof UnknownUser) {
      throw new Refusal('sign_in_failed', 'The identity provider did not say who you are.', { reason: error.message });
    }
    throw error instanceof InvalidToken
      ? new Refusal('sign_in_failed', `The provider's ID token ${error.message}.`)
      : error;
  });
  const session = await replaceSessions(exchange, site, fields, attempt);
  exchange.record.sub = session.data.sub;
  const { id: requestId, peer } = exchange;
  const { sub } = session.data;
  telemetry.audit('sign_in', { requestId, client: peer.client, session: session.id, provider: provider.name, sub });
  return session;
}

export function auditRefusedSignIn(exchange: Exchange, { telemetry }: Site, provider: Provider, error: unknown): void {
  const { id: requestId, peer } = exchange;
  telemetry.audit('sign_in_refused', {
    requestId,
    client: peer.client,
    provider: provider.name,
    code: toRefusal(error).code,
    reason: reasonOf(error),
  });
}
