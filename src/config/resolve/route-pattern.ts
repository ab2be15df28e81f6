import { segmentsOf } from '../../http/parse-target.js';
import { PathTree, type Pattern } from '../../http/path-tree.js';

/** Which requests a route is for. */
export interface RoutePlace {
  /** Its position in `routes`, for messages. */
  readonly index: number;
  readonly path: string;
  readonly host?: string;
  readonly methods?: string[];
}

export const PARAMETER = /^:[a-z_][\w-]*$/i;

export const patternOf = (path: string): Pattern =>
  segmentsOf(path).map((segment) => (PARAMETER.test(segment) ? undefined : encodeURI(segment)));

/** The part of a route's path before its first parameter, which is all that can be stripped. Empty for the root. */
export function literalPrefixOf(path: string): string {
  const segments = segmentsOf(path);
  const end = segments.findIndex((segment) => PARAMETER.test(segment));
  return segments
    .slice(0, end < 0 ? undefined : end)
    .map((segment) => `/${segment}`)
    .join('');
}

/** The values of `host` that take this host name, the most specific first. Empty stands for a route without one. */
export function hostKeysOf(hostname = ''): string[] {
  const wildcard = hostname.replace(/^[\w-]+(?=\.)/, '*');
  if (!hostname) return [''];
  return wildcard === hostname ? [hostname, ''] : [hostname, wildcard, ''];
}

const hostRank = ({ host }: RoutePlace): number => (host ? (host.startsWith('*') ? 1 : 2) : 0);

/** Orders routes by precedence: the longer path, then the one with a literal segment first, then the narrower host. */
export function byPrecedence(a: RoutePlace, b: RoutePlace): number {
  const [first, second] = [patternOf(a.path), patternOf(b.path)];
  const differing = first.findIndex((segment, at) => (segment === undefined) !== (second[at] === undefined));
  const byLiteral = differing < 0 ? 0 : first[differing] === undefined ? 1 : -1;
  return second.length - first.length || byLiteral || hostRank(b) - hostRank(a);
}

export const coversPath = (outer: RoutePlace, inner: RoutePlace): boolean => {
  const [own, other] = [patternOf(outer.path), patternOf(inner.path)];
  return own.length <= other.length && own.every((segment, at) => segment === undefined || segment === other[at]);
};

export const coversHost = (outer: RoutePlace, inner: RoutePlace): boolean =>
  hostKeysOf(inner.host).includes(outer.host ?? '');

const sharesMethod = ({ methods }: RoutePlace, other: RoutePlace): boolean =>
  !methods || !other.methods || methods.some((method) => other.methods?.includes(method));

/** Answers, for a config's checks, which routes meet which. */
export class RouteIndex<Route extends RoutePlace> {
  private readonly byHost = new Map<string, PathTree<Route>>();
  /** The same routes, under each wider value of `host` than their own. */
  private readonly byWiderHost = new Map<string, PathTree<Route>>();

  constructor(routes: readonly Route[]) {
    for (const route of routes) this.add(route);
  }

  add(route: Route): void {
    for (const [at, host] of hostKeysOf(route.host).entries()) {
      const trees = at === 0 ? this.byHost : this.byWiderHost;
      const tree = trees.get(host) ?? new PathTree<Route>();
      trees.set(host, tree);
      tree.add(patternOf(route.path), route);
    }
  }

  /** The routes that are no longer than this one and take some of its requests, in order of precedence. */
  above(place: RoutePlace): Route[] {
    const trees = [
      ...hostKeysOf(place.host).map((host) => this.byHost.get(host)),
      this.byWiderHost.get(place.host ?? ''),
    ].filter((tree) => tree !== undefined);
    return PathTree.along(trees, patternOf(place.path))
      .filter((route) => route !== place && sharesMethod(route, place))
      .sort(byPrecedence);
  }

  /** The routes from `above` that no route of higher precedence hides from this one. */
  parentsOf(place: RoutePlace): Route[] {
    const above = this.above(place);
    const whole = above.find((route) => coversPath(route, place) && coversHost(route, place));
    return whole ? above.filter((route) => byPrecedence(route, whole) <= 0) : above;
  }
}
