import { writtenKeysOf } from '../read/source.js';
import { wellFormed } from '../schema/read-shape.js';
import { type RouteSettings, routeSchema } from '../schema/route-schema.js';
import { isOpen, type Names } from './resolve-access.js';
import { KINDS, type RouteConfig, resolveRoute } from './resolve-route.js';
import { reviewRoute, reviewRouteTable } from './review-routes.js';
import { checkHeaderNames } from './route-headers.js';
import { byPrecedence, RouteIndex, type RoutePlace } from './route-pattern.js';
import { addRules, type RuleRoute, resolveRuleRoute } from './rule-route.js';
import type { Scope } from './scope.js';

type Placed = RouteSettings & RoutePlace;

export interface ResolvedRoutes {
  readonly routes: readonly RouteConfig[];
  readonly ruleRoutes: readonly RuleRoute[];
}

const hasTarget = (settings: RouteSettings): boolean => KINDS.some((kind) => settings[kind]);

function place(settings: RouteSettings, index: number): Placed {
  const { methods } = settings;
  return {
    ...settings,
    index,
    methods: methods && [...new Set(methods.includes('GET') ? [...methods, 'HEAD'] : methods)],
  };
}

function reportOverlaps(routes: readonly RouteConfig[], scope: Scope): void {
  const seen = new Map<string, { path: string; first: number; byMethod: Map<string, number> }>();
  for (const { host, path, index, methods = ['*'] } of routes) {
    const key = `${host} ${path.toLowerCase()}`;
    const group = seen.get(key) ?? { path, first: index, byMethod: new Map<string, number>() };
    seen.set(key, group);
    const [clash] = group.path === path ? methods.flatMap((method) => group.byMethod.get(method) ?? []) : [group.first];
    if (clash !== undefined) {
      scope.at(index).report('path', `is already taken by routes[${clash}]; give them other paths, hosts or methods`);
    } else for (const method of methods) group.byMethod.set(method, index);
  }
}

function checkParents(route: RuleRoute, settings: Placed, parents: readonly RouteConfig[], scope: Scope): void {
  for (const parent of parents) {
    const joined = addRules(parent, route);
    if (typeof joined === 'string') scope.report('', `cannot add to routes[${parent.index}], since ${joined}`);
    else if (parent.access.auth === 'none' && joined.access.providers.length > 1 && !settings.provider) {
      scope.report(
        'provider',
        `is required with several providers; use any, or name ${joined.access.providers.join(' or ')}`,
      );
    }
  }
}

/** Under forward-auth the proxy in front picks the upstream, so a route may stand by itself without a target. */
export function resolveRoutes(
  given: readonly unknown[],
  names: Names,
  { hasForwardAuth, publicHostname }: { readonly hasForwardAuth: boolean; readonly publicHostname?: string },
  scope: Scope,
): ResolvedRoutes {
  const all = given.flatMap((value, index) => {
    const settings = wellFormed(routeSchema, value);
    return settings ? [place(settings, index)] : [];
  });
  const routes: RouteConfig[] = [];
  const index = new RouteIndex<RouteConfig>([]);
  const adding: Placed[] = [];
  const widestFirst = all
    .filter((settings) => !hasTarget(settings))
    .sort((a, b) => byPrecedence(b, a) || Number(Boolean(a.methods)) - Number(Boolean(b.methods)));
  for (const settings of [...all.filter(hasTarget), ...widestFirst]) {
    const { auth, kind } = settings;
    const standsAlone = () => kind || (auth && isOpen({ auth })) || index.above(settings).length === 0;
    if (!hasTarget(settings) && !(hasForwardAuth && standsAlone())) adding.push(settings);
    else {
      const route = resolveRoute(settings, names, scope.at(settings.index));
      if (!route) continue;
      reviewRoute(route, given[settings.index], scope.at(settings.index));
      routes.push(route);
      index.add(route);
    }
  }
  routes.sort((a, b) => a.index - b.index);
  reportOverlaps(routes, scope);

  const ruleRoutes = adding.flatMap((settings) => {
    const here = scope.at(settings.index);
    const { auth, provider, require, policy, bearer, token, claimHeaders, assertion, csrf } = settings;
    const parents = index.parentsOf(settings);
    if (
      parents.length === 0 ||
      !(auth || provider || require || policy || bearer || token || claimHeaders || assertion || csrf)
    ) {
      const cure = parents.length === 0 ? 'lies under no route that has one' : 'no rule to add';
      here.report('', `has no target, and ${cure}; add api, app or grpc`);
      return [];
    }
    const route = resolveRuleRoute(settings, writtenKeysOf(given[settings.index]), names, here);
    checkHeaderNames(settings, here);
    if (!auth || !isOpen({ auth })) checkParents(route, settings, parents, here);
    return route;
  });
  reviewRouteTable({ routes, ruleRoutes }, index, publicHostname, scope);
  return { routes, ruleRoutes };
}
