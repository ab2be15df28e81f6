import { Refusal } from '../http/refusal.js';
import { travelMargin } from '../oauth/provider-calls.js';
import { peekClaims } from '../oidc/request-tokens.js';
import type { Session } from '../sessions/session.js';
import type { SessionTokens } from './session-tokens.js';
import { SIGN_IN_TOKEN } from './token-request.js';

function usableUntil({ data }: Session): number {
  const { iat, exp } = peekClaims(data.idToken);
  return Number(exp) * 1000 - travelMargin((Number(exp) - Number(iat)) * 1000);
}

/** An ID token that has not expired. Its lifetime is its own, and may be shorter than the access token's. */
export async function currentIdToken(seen: Session, tokens: SessionTokens): Promise<string> {
  const { idToken, refreshToken, accessToken } = seen.data;
  if (!idToken)
    throw new Refusal('token_unavailable', 'The gateway cannot get the token for this route.', {
      reason: 'token: id-token needs an OpenID provider',
    });
  const until = usableUntil(seen);
  if (until > Date.now()) return idToken;
  // A refresh since then has brought no new one, and another would not either.
  const session = refreshToken && accessToken.receivedAt < until ? await tokens.renew(seen, SIGN_IN_TOKEN) : seen;
  if (usableUntil(session) > Date.now()) return session.data.idToken;
  throw new Refusal('step_up_required', 'This needs a new sign-in.', {
    demand: {},
    reason: 'the ID token has expired, and the provider gives a new one only at sign-in',
  });
}
