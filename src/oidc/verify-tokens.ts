import type { JWTVerifyOptions } from 'jose';
import { asText, isJsonObject, parseJsonObject } from '../http/json.js';
import { CLOCK_TOLERANCE_SECONDS, type Claims } from '../verify/claims.js';
import { InvalidToken } from '../verify/invalid-token.js';
import type { Provider } from './provider.js';
import { peekClaims } from './request-tokens.js';

const LOGOUT_TOKEN_SECONDS = 10 * 60;
export const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout';

export type IdClaims = Claims & { readonly iss: string; readonly sub: string; readonly iat: number };

export interface LogoutToken {
  readonly claims: Claims;
  readonly iss: string;
  readonly jti: string;
  readonly sub?: string;
  readonly sid?: string;
  /** After this it is refused for its age, so a replay need not be looked for. */
  readonly acceptedUntil: number;
}

/** The `typ` header, by default `jwt`. Undefined if it is not a string. */
const typeOf = ({ typ }: { readonly typ?: unknown }): string | undefined => asText(typ ?? 'jwt');

function checkIssuer(provider: Provider, claims: Claims): void {
  if (provider.isIssuer(claims)) return;
  throw new InvalidToken(
    provider.config.tenants ? 'is from a tenant that is not listed in tenants' : 'is from another issuer',
  );
}

/** For what came over the back channel and goes into a session. Gives the claims and the `typ` header. */
async function verifyReply(provider: Provider, jwt: string, options: JWTVerifyOptions) {
  const tolerant = { ...options, clockTolerance: CLOCK_TOLERANCE_SECONDS };
  const { payload, protectedHeader } = await provider.keys.verify(jwt, tolerant, { fromProvider: true });
  // jose has no limit on depth, and ours reads what is beyond it as no claims at all.
  if (payload.sub !== undefined && peekClaims(jwt).sub === undefined) throw new InvalidToken('is nested too deeply');
  return { payload, type: typeOf(protectedHeader) };
}

/** OIDC Core §5.3.2: `iss` and `aud` may be left out. */
export async function verifySignedUserinfo(provider: Provider, jwt: string): Promise<Claims> {
  const { payload } = await verifyReply(provider, jwt, { requiredClaims: ['sub'] });
  if (payload.iss !== undefined) checkIssuer(provider, payload);
  const { clientId } = provider.config;
  if (![payload.aud ?? clientId].flat().includes(clientId)) throw new InvalidToken('was issued to another client');
  return payload;
}

/** Before any key is fetched: a provider that signs with the client secret may publish none. */
function checkForm(idToken: string): void {
  const { alg, enc } = parseJsonObject(Buffer.from(idToken.split('.')[0] ?? '', 'base64url').toString()) ?? {};
  if (enc) throw new InvalidToken('is encrypted; turn that off for this client at the provider');
  if (!/^HS\d{3}$/.test(asText(alg) ?? '')) return;
  throw new InvalidToken(
    `uses the algorithm ${alg}, which is not allowed; give the client a signing key at the provider, such as RS256`,
  );
}

/** OIDC Core §3.1.3.7, with the signature always checked. */
export async function verifyIdToken(
  provider: Provider,
  idToken: string | undefined,
  nonce?: string,
): Promise<IdClaims> {
  if (!idToken) throw new InvalidToken('is missing; the client may not be allowed the openid scope');
  checkForm(idToken);
  const { clientId } = provider.config;
  const { payload, type } = await verifyReply(provider, idToken, {
    audience: clientId,
    requiredClaims: ['iss', 'sub', 'iat', 'exp'],
  });
  checkIssuer(provider, payload);
  if (!asText(payload.sub)) throw new InvalidToken('has a wrong sub claim');
  if (nonce !== undefined && payload.nonce !== nonce) throw new InvalidToken('has a wrong nonce');
  const hasOtherAudience = [payload.aud].flat().some((audience) => audience !== clientId);
  if (payload.azp === undefined ? hasOtherAudience : payload.azp !== clientId) {
    throw new InvalidToken('was issued to another client');
  }
  if (payload.events !== undefined || type === undefined || /(at|logout)\+jwt$/i.test(type)) {
    throw new InvalidToken('is a token of another kind');
  }
  return payload as IdClaims;
}

/** OIDC Back-Channel Logout §2.6. Glewlwyd sends neither `exp` nor the explicit type, so age is judged by `iat`. */
export async function verifyLogoutToken(provider: Provider, token: string): Promise<LogoutToken> {
  const { payload, protectedHeader } = await provider.keys.verify(token, {
    audience: provider.config.clientId,
    maxTokenAge: LOGOUT_TOKEN_SECONDS,
    clockTolerance: CLOCK_TOLERANCE_SECONDS,
  });
  checkIssuer(provider, payload);
  const [jti, sub, sid] = [payload.jti, payload.sub, payload.sid].map(asText);
  const isLogout = isJsonObject(payload.events) && isJsonObject(payload.events[LOGOUT_EVENT]);
  if (
    !isLogout ||
    payload.nonce !== undefined ||
    !/^(application\/)?(logout\+)?jwt$/i.test(typeOf(protectedHeader) ?? '')
  ) {
    throw new InvalidToken('is a token of another kind');
  }
  if (!jti) throw new InvalidToken('has no jti claim');
  if (!sub && !sid) throw new InvalidToken('names neither sub nor sid');
  const acceptedUntil = ((payload.iat ?? 0) + LOGOUT_TOKEN_SECONDS + 2 * CLOCK_TOLERANCE_SECONDS) * 1000;
  return { claims: payload, iss: payload.iss as string, jti, sub, sid, acceptedUntil };
}
