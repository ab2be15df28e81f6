import { isJsonObject } from '../http/json.js';

export type Claims = Readonly<Record<string, unknown>>;

/** How far a provider's clock may be from ours. */
export const CLOCK_TOLERANCE_SECONDS = 60;

/** The exact name wins, since names may be URLs; after that, dots lead into nested claims. */
export function findClaim(claims: Claims, name: string): unknown {
  if (Object.hasOwn(claims, name)) return claims[name];
  for (let dot = name.lastIndexOf('.'); dot > 0; dot = name.lastIndexOf('.', dot - 1)) {
    const head = name.slice(0, dot);
    const inner = Object.hasOwn(claims, head) && claims[head];
    const found = isJsonObject(inner) ? findClaim(inner, name.slice(dot + 1)) : undefined;
    if (found !== undefined) return found;
  }
  return undefined;
}

/** A claim as texts: one for each element of an array, and JSON for anything that is no string. */
export function textsOf(value: unknown): string[] {
  return [value]
    .flat()
    .filter((item) => item !== undefined && item !== null)
    .map((item) => (typeof item === 'string' ? item : JSON.stringify(item)));
}

/** Zitadel's form: each key is a role, and holds the organizations that grant it. */
function unfoldRoles(value: unknown): unknown {
  if (!isJsonObject(value) || !Object.values(value).every(isJsonObject)) return value;
  return Object.keys(value).filter((role) => Object.keys(value[role] as object).length > 0);
}

export const rolesIn = (claim: unknown): string[] => textsOf([claim].flat().flatMap(unfoldRoles));

export const rolesOf = (claims: Claims, roleClaims: readonly string[]): string[] => [
  ...new Set(roleClaims.flatMap((name) => rolesIn(findClaim(claims, name)))),
];

/** Providers write scopes under `scope` or `scp`, as one string or as an array. */
export const scopesOf = (claims: Claims): string[] =>
  textsOf(claims.scope ?? claims.scp).flatMap((text) => text.split(' ').filter(Boolean));

/** Cognito and Apple write the flag as text. */
export const verifiedEmailOf = ({ email, email_verified: verified }: Claims): string | undefined =>
  typeof email === 'string' && (verified === true || verified === 'true') ? email : undefined;
