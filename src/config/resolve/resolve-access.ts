import type { z } from 'zod';
import type { AccessSettings, BearerSettings, Requirement, token } from '../schema/access-schema.js';
import { suggest } from '../schema/read-shape.js';
import { reviewBearer, reviewRequirement } from './review-access.js';
import type { Scope } from './scope.js';

type Auth = NonNullable<AccessSettings['auth']>;

export interface AccessRules {
  readonly auth: Auth;
  readonly providers: readonly string[];
  /** All must hold. */
  readonly requirements: readonly Requirement[];
  readonly csrf?: AccessSettings['csrf'];
  /** Absent when no bearer token is accepted. */
  readonly bearer?: BearerSettings & { readonly audience: readonly string[] };
}

/** Whether anonymous callers get through. */
export const isOpen = ({ auth }: Pick<AccessRules, 'auth'>): boolean => auth === 'none' || auth === 'optional';

type TokenSettings = z.output<typeof token>;
type TokenBlock = Exclude<TokenSettings, string>;
export type TokenRule = Readonly<Omit<TokenBlock, 'type'> & Required<Pick<TokenBlock, 'type'>>>;

/** What the rest of the config has named. A policy that could not be read is there without a value. */
export interface Names {
  readonly providers: readonly string[];
  readonly policies: Readonly<Record<string, Requirement | undefined>>;
}

function resolveProviders(given: readonly string[] | undefined, needed: boolean, names: Names, scope: Scope) {
  if (!given && needed && names.providers.length > 1) {
    scope.report('provider', `is required with several providers; use any, or name ${names.providers.join(' or ')}`);
  }
  for (const name of given ?? []) {
    if (name === 'any' || names.providers.includes(name)) continue;
    scope.report('provider', `no provider is named ${name}; ${suggest(name, [...names.providers, 'any'])}`);
  }
  return !given || given.includes('any') ? names.providers : given;
}

function resolveBearer({ bearer }: AccessSettings, auth: Auth, scope: Scope): AccessRules['bearer'] {
  if (!bearer?.audience) {
    if (bearer || auth === 'bearer') scope.at('bearer').report('audience', 'is required to accept a token; add it');
    return undefined;
  }
  const here = scope.at('bearer');
  if (auth === 'session' || auth === 'none') {
    scope.report('bearer', `has no effect with auth: ${auth}; set auth: bearer or session-or-bearer`);
  }
  if (bearer.algorithms?.some((algorithm) => algorithm.startsWith('HS') !== Boolean(bearer.secret))) {
    here.report('algorithms', 'must be all HS… with secret, and none of them without it');
  }
  if (Boolean(bearer.clientId) !== Boolean(bearer.clientSecret)) {
    here.report(bearer.clientId ? 'clientSecret' : 'clientId', 'is required: clientId and clientSecret go together');
  }
  if (bearer.decryptionKey && bearer.decryptionSecret) here.report('decryptionSecret', 'remove it or decryptionKey');
  reviewBearer(bearer, here);
  return { ...bearer, audience: bearer.audience, decryptionKey: here.file('decryptionKey', bearer.decryptionKey) };
}

export function resolveAccess(settings: AccessSettings, defaultAuth: Auth, names: Names, scope: Scope): AccessRules {
  const auth = settings.auth ?? defaultAuth;
  for (const policy of settings.policy ?? []) {
    if (Object.hasOwn(names.policies, policy)) continue;
    const known = Object.keys(names.policies);
    scope.report(
      'policy',
      `no policy is named ${policy}; ${known.length ? suggest(policy, known) : 'add it under policies'}`,
    );
  }
  const ruleKey = settings.require ? 'require' : settings.policy && 'policy';
  if (ruleKey && isOpen({ auth })) {
    scope.report(ruleKey, `would not stop anonymous callers with auth: ${auth}; set auth: session`);
  }
  reviewRequirement(settings.require, scope.at('require'));
  const providers = resolveProviders(settings.provider, auth !== 'none', names, scope);
  if (settings.bearer?.validate === 'introspection' && providers.length > 1) {
    scope.report('provider', "must be one name with introspection, which would show one provider's tokens to another");
  }
  return {
    auth,
    providers,
    csrf: settings.csrf,
    requirements: [settings.require, ...(settings.policy ?? []).map((policy) => names.policies[policy])].filter(
      (requirement) => requirement !== undefined,
    ),
    bearer: resolveBearer(settings, auth, scope),
  };
}

export function resolveToken(
  settings: TokenSettings | undefined,
  defaultType: 'user' | 'none',
  auth: Auth,
  scope: Scope,
): TokenRule {
  const block = typeof settings === 'string' ? { type: settings } : settings;
  const userDefault = auth === 'optional' ? 'user-or-none' : 'user';
  const type = block?.type ?? (block || (defaultType === 'user' && auth !== 'none') ? userDefault : 'none');
  if (auth === 'none' && type !== 'none' && type !== 'client') {
    scope.report('token', `${type} needs a user, and auth is none; set auth: session or optional`);
  }
  if (type === 'id-token') {
    if (auth.includes('bearer'))
      scope.report('token', `id-token needs a session, and auth is ${auth}; set auth: session`);
    scope.warnOfUnused(block, ['audience', 'resource', 'scopes'], 'with type: id-token', 'token');
  }
  if (type === 'on-behalf-of' && !block?.scopes) scope.at('token').report('scopes', 'is required for on-behalf-of');
  if (type === 'none')
    scope.warnOfUnused(block, ['header', 'audience', 'resource', 'scopes'], 'with type: none', 'token');
  return { ...block, type };
}
