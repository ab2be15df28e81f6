import type { RouteSettings } from '../schema/route-schema.js';
import { type AccessRules, isOpen, type Names, resolveAccess, resolveToken, type TokenRule } from './resolve-access.js';
import type { RouteConfig } from './resolve-route.js';
import { findHeaderClash } from './route-headers.js';
import type { RoutePlace } from './route-pattern.js';
import type { Scope } from './scope.js';

/** A route without a target. It adds to whichever route would otherwise take the request. */
export interface RuleRoute extends RoutePlace {
  readonly access: Omit<AccessRules, 'auth'> & Partial<Pick<AccessRules, 'auth'>>;
  readonly token?: TokenRule;
  readonly claimHeaders?: RouteSettings['claimHeaders'];
  readonly assertion?: RouteSettings['assertion'];
}

const KEYS = [
  'path',
  'host',
  'methods',
  'auth',
  'provider',
  'require',
  'policy',
  'csrf',
  'bearer',
  'token',
  'claimHeaders',
  'assertion',
];

export function resolveRuleRoute(
  settings: RouteSettings & RoutePlace,
  written: readonly string[],
  names: Names,
  scope: Scope,
): RuleRoute {
  const { index, path, host, methods, auth, claimHeaders, assertion } = settings;
  for (const key of written.filter((key) => !KEYS.includes(key))) {
    scope.report(key, 'comes from the route that this one lies under; remove it, or add api, app or grpc');
  }
  if (auth && isOpen({ auth })) {
    scope.report(
      'auth',
      `${auth} would take rules away, and a route without a target only adds them; add api, app or grpc`,
    );
  }
  // Which providers count, and which tokens, may be left to the route above.
  const own = { ...settings, auth: settings.bearer ? auth : undefined, provider: settings.provider ?? ['any'] };
  const access = resolveAccess(own, 'session-or-bearer', names, scope);
  const token = settings.token && resolveToken(settings.token, 'user', 'session', scope);
  return { index, path, host, methods, access: { ...access, auth }, token, claimHeaders, assertion };
}

/** The callers that both admit. A text says why there are none. */
function narrowAccess(base: AccessRules, added: RuleRoute['access']): AccessRules | string {
  const wanted = added.auth ?? (isOpen(base) ? (added.bearer ? 'session-or-bearer' : 'session') : base.auth);
  const isWider = isOpen(base) || base.auth === 'session-or-bearer';
  if (!isWider && wanted !== base.auth && wanted !== 'session-or-bearer') return `it has auth: ${base.auth}`;
  const auth = isWider ? wanted : base.auth;
  if (added.bearer && (!isOpen(base) || base.bearer)) return 'it decides which bearer tokens are accepted';
  const bearer = auth === 'session' ? undefined : (added.bearer ?? base.bearer);
  if (auth === 'bearer' && !bearer) return 'it accepts no bearer tokens';
  const named = new Set(added.providers);
  const providers = base.providers.filter((name) => named.has(name));
  if (providers.length === 0) return 'it takes none of these providers';
  return {
    auth,
    providers,
    bearer,
    csrf: base.csrf === 'header' ? base.csrf : added.csrf,
    requirements: [...base.requirements, ...added.requirements],
  };
}

/** The route that results for the requests which both take. A text says why the two do not go together. */
export function addRules(base: RouteConfig, added: RuleRoute): RouteConfig | string {
  const access = narrowAccess(base.access, added.access);
  if (typeof access === 'string') return access;
  if (base.folder && (added.token || added.claimHeaders || added.assertion))
    return 'it is a folder, which takes no token, claimHeaders or assertion';
  const joined = {
    ...base,
    access,
    token: added.token ?? base.token,
    claimHeaders: { ...base.claimHeaders, ...added.claimHeaders },
    assertion: added.assertion ?? base.assertion,
    addedRules: [...(base.addedRules ?? []), added],
  };
  return findHeaderClash(joined)?.join(' ') ?? joined;
}
