// Findings about rules: they load, but do less than they seem to.
import type { BearerSettings, Requirement } from '../schema/access-schema.js';
import type { Scope } from './scope.js';

/** A "*", or the end of an address. */
const LOOKS_LIKE_PATTERN = /\*|^@[\w-]+\./;

export function reviewRequirement(requirement: Requirement | undefined, scope: Scope): void {
  if (!requirement) return;
  const { claims, roles } = requirement;
  const entries = Object.entries(requirement);
  if (entries.length === 0) scope.warn('', 'is empty, so every user passes; add roles, claims or emailDomains');
  for (const [key, value] of entries) {
    if (value === undefined) scope.warn(key, 'is undefined, so every user passes; give it a value');
  }
  if (claims && Object.keys(claims).length === 0) scope.warn('claims', 'is empty, so every user passes; name a claim');

  function reviewValues(place: Scope, key: string, values: readonly string[] = []): void {
    const pattern = values.find((value) => LOOKS_LIKE_PATTERN.test(value));
    if (!pattern) return;
    const cure = pattern.includes('@') ? 'to admit a domain, use emailDomains' : 'list each value';
    place.warn(key, `${pattern} is compared letter for letter, and is no pattern; ${cure}`);
  }
  reviewValues(scope, 'roles', roles);
  for (const [name, values] of Object.entries(claims ?? {})) reviewValues(scope.at('claims'), name, values);
}

export function reviewBearer(bearer: BearerSettings, scope: Scope): void {
  const unused =
    bearer.validate === 'jwt'
      ? ['clientId', 'clientSecret', 'allowMissingAudience']
      : ['algorithms', 'secret', 'decryptionKey', 'decryptionSecret'];
  scope.warnOfUnused(bearer, unused, `with validate: ${bearer.validate}`);
}
