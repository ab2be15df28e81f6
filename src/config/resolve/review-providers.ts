// Findings about providers: they load, but do less than they seem to.

import { withoutEndSlash } from '../../http/url-parts.js';
import { ROUTING_HINT } from '../../oauth/step-up-request.js';
import type { Requirement } from '../schema/access-schema.js';
import type { ProviderSettings } from '../schema/provider-schema.js';
import type { ProviderConfig } from './resolve-provider.js';
import type { ResolvedRoutes } from './resolve-routes.js';
import { reviewRequirement } from './review-access.js';
import type { Scope } from './scope.js';

export function reviewProvider(settings: ProviderSettings, scope: Scope): void {
  const { clientAuth, clientSecret, clientAssertionFile, signedRequests, authorizeParams, require } = settings;
  const method = clientAuth ?? (clientSecret || clientAssertionFile ? 'post' : 'private-key-jwt');
  const why = clientAuth
    ? `with clientAuth: ${clientAuth}`
    : clientAssertionFile
      ? 'beside clientAssertionFile'
      : 'beside clientSecret, unless clientAuth is private-key-jwt';
  const unused = {
    'private-key-jwt': ['clientSecret'],
    tls: ['clientSecret', 'assertionAudience'],
  }[method as string] ?? ['certificate', 'assertionAudience', ...(signedRequests ? [] : ['privateKey', 'keyId'])];
  scope.warnOfUnused(settings, unused, why);
  reviewRequirement(require, scope.at('require'));
  if (authorizeParams?.hd?.length && !require?.claims?.hd && !require?.emailDomains) {
    scope.at('authorizeParams').warn('hd', 'is only a hint, which a user can remove; add require.claims.hd');
  }
}

/** What providers and routes each leave to the other. `scope` is the block that holds both. */
export function reviewProvidersWithRoutes(
  providers: readonly ProviderConfig[],
  { routes, ruleRoutes }: ResolvedRoutes,
  policies: readonly (Requirement | undefined)[],
  scope: Scope,
): void {
  const byName = new Map(providers.map((provider) => [provider.name, provider]));
  const all = [...routes, ...ruleRoutes];
  for (const { index, access } of all) {
    const { bearer, requirements } = access;
    if (!bearer) continue;
    const here = scope.at('routes', index).at('bearer');
    const named = access.providers.flatMap((name) => byName.get(name) ?? []);
    const strict = named.find(({ require }) => require);
    if (strict && requirements.length === 0) {
      here.warn(
        '',
        `lets in any token for its audience, since providers.${strict.name}.require binds only sign-ins; give this route a require too`,
      );
    }
    const { issuer } = bearer;
    if (!issuer) continue;
    const isOwner = (one: ProviderConfig): boolean => withoutEndSlash(one.issuer) === withoutEndSlash(issuer);
    const owner = providers.find(isOwner);
    if (owner && !named.some(isOwner)) {
      here.warn(
        'issuer',
        `is that of providers.${owner.name}, under whose name no other may sign; set provider to ${owner.name}`,
      );
    } else if (!owner && named.length > 1) {
      here.warn('issuer', "lets each of the route's providers sign under this name; set provider to the one that does");
    }
  }

  const requirements = [...policies, ...all.flatMap(({ access }) => access.requirements)];
  const checksAcr = requirements.some((one) => one?.acr || one?.claims?.acr);
  const checksAge = requirements.some((one) => one?.maxAge !== undefined);
  for (const { name, authorizeParams, require } of providers) {
    const warn = (parameter: string, rule: string): void =>
      scope
        .at('providers', name, 'authorizeParams')
        .warn(
          parameter,
          `is only a default, which a user can change in the login URL; add require.${rule} to the routes`,
        );
    const asksAcr = authorizeParams.acr_values
      ?.flatMap((text) => text.split(' '))
      .some((value) => !ROUTING_HINT.test(value));
    if (asksAcr && !checksAcr && !require?.claims?.acr) warn('acr_values', 'acr');
    if (authorizeParams.max_age?.length && !checksAge) warn('max_age', 'maxAge');
  }
}
