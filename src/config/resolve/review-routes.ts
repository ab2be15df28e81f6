// Findings about routes: they load, but do less than they seem to.
import { METHODS } from 'node:http';
import { segmentsOf } from '../../http/parse-target.js';
import { fieldsOf } from '../read/source.js';
import { suggest } from '../schema/read-shape.js';
import { isOpen } from './resolve-access.js';
import type { RouteConfig } from './resolve-route.js';
import {
  coversHost,
  coversPath,
  literalPrefixOf,
  PARAMETER,
  patternOf,
  RouteIndex,
  type RoutePlace,
} from './route-pattern.js';
import type { RuleRoute } from './rule-route.js';
import type { Scope } from './scope.js';

const KNOWN_METHODS = new Set([...METHODS, 'QUERY', 'TRACK']);
/** How other routers write a parameter. */
const FOREIGN_PARAMETER = /^[:$]\w|^\[.*\]$|^<.*>$/;
const FOR_UPSTREAMS = ['preserveHost', 'maxBodySize', 'balance', 'retries', 'healthCheck', 'circuitBreaker', 'tls'];
const FOR_REPLIES = [
  'compress',
  'stripPrefix',
  'timeouts',
  'headers',
  'csp',
  'cspReportOnly',
  'cspAllowWasm',
  'crossOriginIsolation',
];

function reviewPlace({ path, methods = [] }: RoutePlace, scope: Scope): void {
  for (const method of methods.filter((method) => !KNOWN_METHODS.has(method))) {
    scope.warn('methods', `${method} is no HTTP method, so no request matches it; ${suggest(method, METHODS)}`);
  }
  const odd = segmentsOf(path).find((segment) => FOREIGN_PARAMETER.test(segment) && !PARAMETER.test(segment));
  if (odd) scope.warn('path', `${odd} matches only itself; for any segment, write it as :name`);
}

/** `given` is the route as it is written, where a default cannot be taken for a wish. */
export function reviewRoute(route: RouteConfig, given: unknown, scope: Scope): void {
  const written = fieldsOf(given);
  const { access, folder, upstreams } = route;
  if (written.provider && access.auth === 'none' && route.token.type !== 'client') {
    scope.warn('provider', 'does not ask for a sign-in, so the route is open to all; add auth: session');
  }
  if (written.auth === 'session-or-bearer' && !access.bearer) {
    scope.warn('auth', 'session-or-bearer accepts no token without bearer.audience; add that, or use auth: session');
  }
  if (folder) {
    scope.warnOfUnused(
      written,
      [...FOR_UPSTREAMS, 'claimHeaders', 'assertion', 'requestHeaders', 'passAuthorization', 'passXsrfToken'],
      'on a folder',
    );
    scope.warnOfUnused(fieldsOf(written.timeouts), ['connect', 'firstByte'], 'on a folder', 'timeouts');
  } else if (upstreams.length === 0) {
    scope.warnOfUnused(written, [...FOR_UPSTREAMS, ...FOR_REPLIES], 'where the proxy in front sends the request');
  } else if (route.tls && !upstreams.some((url) => /^https:/i.test(url))) {
    scope.warn('tls', 'has no effect on an http:// target, so nothing is encrypted; use https://');
  }
  if (!folder) scope.warnOfUnused(route, ['fallback'], 'without a folder');
  if (access.csrf === 'header' && (route.kind === 'app' || access.auth === 'none' || access.auth === 'bearer')) {
    scope.warn('csrf', 'has no effect on an app route, which takes forms, or on one without sessions; remove it');
  }
  if (route.kind === 'grpc') scope.warnOfUnused(route, ['compress'], 'with grpc');
  if (route.kind === 'grpc') scope.warnOfUnused(route.healthCheck, ['path'], 'with grpc', 'healthCheck');
  if (route.csp === 'off') scope.warnOfUnused(route, ['cspReportOnly', 'cspAllowWasm'], 'with csp: off');
}

const guardsMore = ({ access }: RouteConfig, other: RouteConfig): boolean =>
  !isOpen(access) &&
  (isOpen(other.access) || (access.requirements.length > 0 && other.access.requirements.length === 0));

/** Where `route` would send a request for `path`. */
function destinationsOf({ folder, upstreams, stripPrefix, ...route }: RouteConfig, path: string): string[] {
  const rest = path.slice(stripPrefix ? literalPrefixOf(route.path).length : 0).replace(/\/$/, '');
  return (folder ? [folder] : upstreams).map((target) => target + rest);
}

/** Another host's visitors reach the same thing by a route without `host`, and the upstream may not look at hosts. */
function reviewHostBypass(route: RouteConfig | RuleRoute, index: RouteIndex<RouteConfig>, scope: Scope): void {
  const around = index.above(route).find((other) => !other.host && coversPath(other, route));
  // With the same path, the two routes plainly mean to tell hosts apart.
  if (!around || coversPath(route, around)) return;
  const theirs = destinationsOf(around, route.path);
  const isBypassed =
    'upstreams' in route
      ? guardsMore(route, around) && destinationsOf(route, route.path).some((url) => theirs.includes(url))
      : theirs.length > 0;
  if (!isBypassed) return;
  scope.warn(
    'host',
    `limits these rules to ${route.host}, and on other hosts routes[${around.index}] leads to the same place without them; remove host here, or set it there too`,
  );
}

export function reviewRouteTable(
  { routes, ruleRoutes }: { readonly routes: readonly RouteConfig[]; readonly ruleRoutes: readonly RuleRoute[] },
  index: RouteIndex<RouteConfig>,
  publicHostname: string | undefined,
  scope: Scope,
): void {
  const rules = new RouteIndex(ruleRoutes);
  const hosts = new Set([...routes, ...ruleRoutes].flatMap(({ host }) => host ?? [])).add(publicHostname ?? '');
  for (const route of [...routes, ...ruleRoutes]) {
    reviewPlace(route, scope.at(route.index));
    if (route.host && hosts.size > 1) reviewHostBypass(route, index, scope.at(route.index));
  }
  for (const route of routes) {
    const here = scope.at(route.index);
    const { length } = patternOf(route.path);
    const overtaken = index
      .above(route)
      .find((other) => patternOf(other.path).length < length && !coversPath(other, route) && guardsMore(other, route));
    if (overtaken) {
      here.warn(
        'path',
        `has a parameter that also takes requests under routes[${overtaken.index}], without that route's rules; add a route for that case`,
      );
    }

    // Of two paths with parameters, neither need be the narrower one.
    const crossing = index.above(route).find((other) => {
      if (other.index > route.index || patternOf(other.path).length < length || other.path === route.path) return false;
      const isSame = coversPath(other, route) && coversPath(route, other);
      if (!isSame) return !coversPath(other, route) && !coversPath(route, other);
      return other.host === route.host && Boolean(other.methods) === Boolean(route.methods);
    });
    if (crossing && !(isOpen(route.access) && isOpen(crossing.access))) {
      here.warn(
        'path',
        `takes some of the same requests as routes[${crossing.index}], and only one's rules apply to them; take the target off one, so that it adds its rules`,
      );
    }

    const skipped = rules
      .above(route)
      .find((rule) => patternOf(rule.path).length < length && coversPath(rule, route) && coversHost(rule, route));
    if (
      skipped &&
      !isOpen(route.access) &&
      route.access.requirements.length === 0 &&
      skipped.access.requirements.length > 0
    ) {
      here.warn(
        '',
        `lies under routes[${skipped.index}], whose rules a longer route with a target does not get; give it rules of its own`,
      );
    }
  }
}
