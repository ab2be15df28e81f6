import * as client from 'openid-client';
import { asText, type JsonObject, parseJsonObject } from '../http/json.js';
import { toSearchParams } from '../http/url-parts.js';
import { type Claims, scopesOf } from '../verify/claims.js';
import { callProvider } from './call-provider.js';
import type { DpopKey } from './dpop.js';
import type { Provider } from './provider.js';
import { readAccessToken, standardizeTokenReply } from './read-token-reply.js';
import type { Reply } from './transport.js';

export interface TokenSet {
  readonly accessToken: string;
  readonly type: 'Bearer' | 'DPoP';
  /** In milliseconds, if the provider said. */
  readonly lifetime?: number;
  readonly scopes?: readonly string[];
  readonly refreshToken?: string;
  /** Not yet verified. */
  readonly idToken?: string;
}

export interface GrantOptions {
  readonly dpopKey?: DpopKey;
  readonly timeout?: number;
  /** Hears of a new refresh token even if the rest of the reply turns out to be unusable. */
  readonly onRefreshToken?: (token: string) => void;
}

export const GRANTS = {
  exchange: 'urn:ietf:params:oauth:grant-type:token-exchange',
  onBehalfOf: 'urn:ietf:params:oauth:grant-type:jwt-bearer',
} as const;

/** For a token that came straight from the provider. An opaque one has no claims. */
export function peekClaims(token: string | undefined): Claims {
  return parseJsonObject(Buffer.from(token?.split('.')[1] ?? '', 'base64url').toString()) ?? {};
}

/** Some providers write numbers as text. `Number` itself throws on some objects. */
const asNumber = (value: unknown): number => (typeof value === 'number' ? value : Number(asText(value)));

function lifetimeOf(json: JsonObject, accessToken: string): number | undefined {
  const { iat = Date.now() / 1000, exp } = peekClaims(accessToken);
  const seconds = asNumber(json.expires_in) || asNumber(exp) - asNumber(iat);
  return Number.isFinite(seconds) && seconds > 0 ? seconds * 1000 : undefined;
}

/**
 * Any grant at the token endpoint. openid-client is shown only the access token: it refuses harmless quirks in
 * the other fields, and a reply that it refuses takes a rotated refresh token with it.
 */
export async function requestTokens(
  provider: Provider,
  grant: string,
  parameters: Readonly<Record<string, string | undefined>>,
  { onRefreshToken, ...options }: GrantOptions = {},
): Promise<TokenSet> {
  const form = toSearchParams(parameters);
  let json: JsonObject = {};
  function mend(reply: Reply): JsonObject | undefined {
    if (!reply.json) return undefined;
    json = reply.json;
    const refreshToken = asText(json.refresh_token);
    if (refreshToken) onRefreshToken?.(refreshToken);
    return readAccessToken(provider.name, json);
  }
  const { access_token: accessToken, token_type } = await callProvider(
    provider,
    grant.replace(/.*:/, ''),
    (configuration, dpop) => client.genericGrantRequest(configuration, grant, form, dpop),
    // A second try of a password may count towards the user's lockout.
    { ...options, mend, standardize: standardizeTokenReply, onlyOnce: grant === 'password' },
  );
  const scopes = scopesOf(json).flatMap((scope) => (provider.config.preset === 'github' ? scope.split(',') : scope));
  return {
    accessToken,
    type: token_type === 'dpop' && options.dpopKey ? 'DPoP' : 'Bearer',
    lifetime: lifetimeOf(json, accessToken),
    scopes: scopes.length > 0 ? scopes : undefined,
    refreshToken: asText(json.refresh_token),
    idToken: asText(json.id_token),
  };
}

export async function revokeRefreshToken(provider: Provider, token: string): Promise<void> {
  const endpoint = provider.config.revoke && (await provider.metadata()).revocation_endpoint;
  if (!endpoint) return;
  await callProvider(
    provider,
    'revocation',
    (configuration) => client.tokenRevocation(configuration, token, { token_type_hint: 'refresh_token' }),
    { endpoint },
  );
}
