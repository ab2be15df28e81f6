import { isJsonObject } from '../http/json.js';
import { Refusal } from '../http/refusal.js';
import type { Provider } from '../oidc/provider.js';
import { peekClaims } from '../oidc/request-tokens.js';
import type { SessionData } from '../sessions/session.js';
import { checkRules } from '../verify/check-rules.js';
import type { Claims } from '../verify/claims.js';

/** Gives other claims, `false` to refuse the user, or `true` or nothing to keep the claims as they are. */
export type ClaimsHook = (
  claims: Claims,
  context: { readonly site?: string; readonly provider: string; readonly reason: 'sign-in' | 'refresh' },
) => Claims | boolean | undefined | Promise<Claims | boolean | undefined>;

interface Sources {
  /** Of the verified ID token; with `protocol: oauth2`, only `iss` and `sub`. */
  readonly id: Claims;
  readonly userinfo?: Claims;
  readonly accessToken: string;
  readonly site?: string;
  /** The claims so far, when this is a refresh. */
  readonly previous?: Claims;
}

/** How the user authenticated: only an ID token may say, and a refresh that is silent on it changes nothing. */
const AUTHENTICATION = ['acr', 'acrs', 'amr', 'auth_time', 'sid'];
const FROM_ID_TOKEN_ONLY = new Set([...AUTHENTICATION, 'iss', 'sub', 'tid']);
const PROTOCOL = new Set(
  'aud azp exp iat nbf jti typ nonce at_hash c_hash s_hash rt_hash session_state cnf _claim_sources access_token refresh_token id_token'.split(
    ' ',
  ),
);

const select = (claims: Claims | undefined, wanted: (name: string) => boolean): Claims =>
  Object.fromEntries(Object.entries(claims ?? {}).filter(([name]) => wanted(name) && !PROTOCOL.has(name)));

function mergeClaims({ config: { accessTokenClaims = [] } }: Provider, sources: Sources): Claims {
  const layers = [
    select(sources.previous, (name) => AUTHENTICATION.includes(name)),
    select(sources.id, () => true),
    select(sources.userinfo, (name) => !FROM_ID_TOKEN_ONLY.has(name)),
    select(accessTokenClaims.length > 0 ? peekClaims(sources.accessToken) : {}, (name) =>
      accessTokenClaims.includes(name),
    ),
  ];
  const merged = new Map<string, unknown>();
  for (const layer of layers) {
    // The flag vouches only for the address that came with it.
    if ('email' in layer && merged.has('email') && layer.email !== merged.get('email')) merged.delete('email_verified');
    for (const [name, value] of Object.entries(layer)) merged.set(name, value);
  }
  return Object.fromEntries([...merged].filter(([, value]) => value !== null));
}

function checkProviderRules({ config: { require, roleClaims } }: Provider, claims: Claims): void {
  if (require) checkRules({ claims, scopes: [], roleClaims }, require);
}

/**
 * Whether today's `tenants` and `require` admit a stored session. They judge what the provider said, as at sign-in,
 * and not what the `onClaims` hook has made of it.
 */
export function isAdmitted(provider: Provider, data: SessionData): boolean {
  if (!provider.config.tenants && !provider.config.require) return true;
  const { idToken, iss, sub, userinfo, accessToken, claims } = data;
  const id: Claims = idToken ? peekClaims(idToken) : { iss, sub };
  try {
    checkProviderRules(
      provider,
      mergeClaims(provider, { id, userinfo, accessToken: accessToken.value, previous: claims }),
    );
  } catch {
    return false;
  }
  return provider.admitsTenant(id);
}

/** The claims that a session gets, at sign-in and at each refresh. Throws `forbidden` if the user may not have one. */
export async function admitUser(provider: Provider, sources: Sources, hook?: ClaimsHook): Promise<Claims> {
  const claims = mergeClaims(provider, sources);
  checkProviderRules(provider, claims);
  const changed = await hook?.(claims, {
    site: sources.site,
    provider: provider.name,
    reason: sources.previous ? 'refresh' : 'sign-in',
  });
  if (changed === false)
    throw new Refusal('forbidden', 'This account may not sign in here.', { reason: 'refused by the onClaims hook' });
  if (changed === undefined || changed === true) return claims;
  // A look-up that found nobody gives null, which must not read as "no change".
  if (!isJsonObject(changed)) throw new TypeError('The onClaims hook must give claims, true, false or nothing.');
  return changed;
}
