import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { ResolvedRoutes } from '../config/resolve/resolve-routes.js';
import { byPrecedence, hostKeysOf, literalPrefixOf, patternOf } from '../config/resolve/route-pattern.js';
import type { RuleRoute } from '../config/resolve/rule-route.js';
import { ambiguous, type LooseSegment, looseReading, PLAIN_PATH } from '../http/loose-reading.js';
import { segmentsOf } from '../http/parse-target.js';
import { PathTree, type Pattern } from '../http/path-tree.js';
import { Refusal } from '../http/refusal.js';

export interface Match {
  /** The routes with a target at the best path and host. They differ in their methods. */
  readonly routes: readonly RouteConfig[];
  /** The routes without a target that add to it, the widest first. */
  readonly rules: readonly RuleRoute[];
}

/** The routes of one path and host. */
interface Group {
  /** Its place in the order of precedence. */
  readonly rank: number;
  readonly pattern: Pattern;
  /** How many segments an upstream may be spared. */
  readonly prefixLength: number;
  readonly routes: RouteConfig[];
  readonly rules: RuleRoute[];
}

const hasTarget = (route: RouteConfig | RuleRoute): route is RouteConfig => 'kind' in route;

const NONE: readonly never[] = [];

/** To a URL parser, "//x/admin" is the host "x" and the path "/admin". It may get the path with or without the prefix. */
function asUrls<Segment>(segments: readonly Segment[], prefixLength: number, isEmpty: (segment: Segment) => boolean) {
  const starts = [...new Set([0, prefixLength])].filter(
    (at) => at < segments.length && isEmpty(segments[at] as Segment),
  );
  const withoutHost = (start: number): Segment[] => {
    const host = segments.findIndex((segment, at) => at > start && !isEmpty(segment));
    return [...segments.slice(0, start), ...(host < 0 ? [] : segments.slice(host + 1))];
  };
  return [segments, ...starts.map(withoutHost)];
}

/** That parser may come before the decoding or after it. */
const looseReadingsOf = (segments: readonly string[], prefixLength: number): (readonly LooseSegment[])[] =>
  asUrls(segments, prefixLength, (text) => !text).flatMap((spelling) =>
    asUrls(looseReading(spelling), prefixLength, ({ text }) => !text),
  );

const loosePatternOf = (pattern: Pattern): Pattern =>
  pattern.flatMap((segment) =>
    segment === undefined ? [undefined] : looseReading([segment]).flatMap(({ text }) => text || []),
  );

/** A parameter matches by position, so a segment that some servers count as none or as two cannot be judged there. */
function steadySegmentsOf(reading: readonly LooseSegment[], roots: readonly PathTree<Group>[]): string[] {
  let nodes = roots;
  return reading.flatMap(({ text, isUnsteady }) => {
    if (isUnsteady && nodes.some(({ hasParameter }) => hasParameter))
      throw ambiguous(
        'has an empty segment, an encoded slash or a ";", "?" or "#" in the place of a route\'s :parameter',
      );
    if (text) nodes = PathTree.step(nodes, text);
    return text || [];
  });
}

/** Finds the routes for a path, and refuses a path that some server would read as falling under others. */
export class RouteMatcher {
  private readonly byHost = new Map<string, { readonly exact: PathTree<Group>; readonly loose: PathTree<Group> }>();
  /** Whether every route's path reads the same loosely, so that a plain request needs one reading. */
  private isPlain = true;
  private readonly reserved: readonly string[];

  constructor({ routes, ruleRoutes }: ResolvedRoutes, basePath: string) {
    const base = segmentsOf(basePath);
    this.reserved = [...base, 'bff'];
    const groups = new Map<string, Group>();
    for (const route of [...routes, ...ruleRoutes].sort(byPrecedence)) {
      const { host = '', path } = route;
      const pattern = [...base, ...patternOf(path)];
      const key = JSON.stringify([host, pattern]);
      const prefixLength = segmentsOf(basePath + literalPrefixOf(path)).length;
      const group =
        groups.get(key) ?? this.add(host, { rank: groups.size, pattern, prefixLength, routes: [], rules: [] });
      groups.set(key, group);
      if (hasTarget(route)) group.routes.push(route);
      else group.rules.push(route);
    }
  }

  static areSame(a: Match, b: Match): boolean {
    return (
      a.routes === b.routes && a.rules.length === b.rules.length && a.rules.every((rule, at) => rule === b.rules[at])
    );
  }

  names(hostname: string): boolean {
    return !hostname.includes('*') && hostKeysOf(hostname).some((host) => host && this.byHost.has(host));
  }

  match(hostname: string, method: string, path: string): Match {
    const hasHosts = this.byHost.size > Number(this.byHost.has(''));
    const trees = (hasHosts ? hostKeysOf(hostname) : [''])
      .map((host) => this.byHost.get(host))
      .filter((tree) => tree !== undefined);
    const segments = segmentsOf(path);
    const exact = select(
      PathTree.along(
        trees.map(({ exact }) => exact),
        segments,
      ),
      method,
    );
    if (!this.isPlain || !PLAIN_PATH.test(path)) {
      const roots = trees.map(({ loose }) => loose);
      for (const reading of looseReadingsOf(segments, exact.group?.prefixLength ?? 0)) {
        const loose = select(PathTree.along(roots, steadySegmentsOf(reading, roots)), method);
        if (RouteMatcher.areSame(loose, exact)) continue;
        const other = loose.rules.find((rule) => !exact.rules.includes(rule)) ?? loose.routes[0];
        throw new Refusal(
          'bad_request',
          `Read in another letter case or encoding, this path falls under the route ${other?.path ?? '/'}. Spell it as that route does.`,
        );
      }
    }
    // A mistyped endpoint must not get the app's page.
    const isReserved = (some: Pattern): boolean => this.reserved.every((segment, at) => segment === some[at]);
    return exact.group && isReserved(segments) && !isReserved(exact.group.pattern)
      ? { routes: NONE, rules: NONE }
      : exact;
  }

  private add(host: string, group: Group): Group {
    const trees = this.byHost.get(host) ?? { exact: new PathTree<Group>(), loose: new PathTree<Group>() };
    this.byHost.set(host, trees);
    const loose = loosePatternOf(group.pattern);
    trees.exact.add(group.pattern, group);
    trees.loose.add(loose, group);
    this.isPlain &&= JSON.stringify(loose) === JSON.stringify(group.pattern);
    return group;
  }
}

/** The best group that has a target, with the rules of every group that is at least as long. */
function select(groups: Group[], method: string): Match & { readonly group?: Group } {
  let group: Group | undefined;
  for (const one of groups) if (one.routes.length > 0 && one.rank < (group?.rank ?? Infinity)) group = one;
  const rules: RuleRoute[] = [];
  for (const { pattern, rules: added } of groups
    .filter((one) => one.rules.length > 0)
    .sort((a, b) => a.rank - b.rank)) {
    if (pattern.length < (group?.pattern.length ?? 0)) break;
    for (const rule of added) if (rule.methods?.includes(method) ?? true) rules.push(rule);
  }
  return { group, routes: group?.routes ?? NONE, rules: rules.reverse() };
}
