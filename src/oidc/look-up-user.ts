import { type Claims, findClaim } from '../verify/claims.js';
import { callUserApi, UnknownUser } from './call-user-api.js';
import { githubClaims } from './github-claims.js';
import type { Provider } from './provider.js';
import { providerUnavailable } from './provider-errors.js';

interface Identity {
  /** What stands in for an ID token's claims. It says nothing of how or when the user authenticated. */
  readonly id: { readonly iss: string; readonly sub: string };
  readonly userinfo: Claims;
}

/** Beyond 2^53, the numbers of two users may be read as the same one. */
function asSubject(value: unknown): string | undefined {
  if (Number.isSafeInteger(value)) return String(value);
  return typeof value === 'string' && value.trim() ? value : undefined;
}

/** Who a token belongs to, at a provider with `protocol: oauth2`. */
export async function lookUpUser(provider: Provider, token: string): Promise<Identity> {
  const { name, preset, subjectClaim = 'sub' } = provider.config;
  const url = (await provider.metadata()).userinfo_endpoint ?? '';
  const { json } = await callUserApi(provider, url, token);
  if (!json) throw providerUnavailable(`${name}, userinfo: answered with no JSON object`);
  const sub = asSubject(findClaim(json, subjectClaim));
  if (!sub) {
    throw new UnknownUser(
      `userinfo's ${subjectClaim} is missing, empty, or neither text nor a whole number below 2^53; check providers.${name}.subjectClaim`,
    );
  }
  return {
    id: { iss: provider.issuer, sub },
    userinfo: preset === 'github' ? await githubClaims(provider, url, token, json) : json,
  };
}
