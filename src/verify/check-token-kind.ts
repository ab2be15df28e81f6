import { type Claims, textsOf } from './claims.js';
import { InvalidToken } from './invalid-token.js';

const lower = (value: unknown): string | undefined =>
  typeof value === 'string' ? value.toLowerCase().replace(/^application\//, '') : undefined;

const ACCESS_TYPES = ['bearer', 'dpop', 'access', 'access_token'];

/**
 * Refuses an ID, logout or refresh token that is shown as an access token. Few providers mark theirs as RFC 9068
 * says, so proof is required only where another kind would pass all other checks: a `mark` that names the kind, or
 * at least a `sign`, which is a claim that no ID token has.
 */
export function checkTokenKind(
  claims: Claims,
  headerType: unknown,
  required: 'mark' | 'sign' | 'nothing',
  allowsLookalikes = false,
): void {
  const type = lower(headerType);
  const named = [claims.token_use, claims.token_usage, claims.token_type]
    .map(lower)
    .filter((name) => name !== undefined);
  const keycloakType = lower(claims.typ);
  const isOther =
    (type?.endsWith('+jwt') && type !== 'at+jwt') ||
    named.some((name) => !ACCESS_TYPES.includes(name)) ||
    ['id', 'refresh', 'offline', 'logout'].includes(keycloakType ?? '') ||
    claims.events !== undefined ||
    claims.at_hash !== undefined ||
    claims.c_hash !== undefined;
  if (isOther) throw new InvalidToken('is not an access token');

  if (type === 'at+jwt' || named.length > 0 || ACCESS_TYPES.includes(keycloakType ?? '')) return;
  if (required === 'mark') throw new InvalidToken('has no audience and no token_type, so it may be a refresh token');
  if (allowsLookalikes) return;
  // Entra ID marks nothing, but only its access tokens say how the client authenticated.
  const hasAccessClaims = textsOf(claims.scope ?? claims.scp ?? claims.azpacr ?? claims.appidacr).length > 0;
  if (claims.nonce !== undefined || (required === 'sign' && !hasAccessClaims)) {
    throw new InvalidToken('is refused without allowIdTokenLookalikes, since it cannot be told from an ID token');
  }
}
