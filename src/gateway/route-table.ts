import { isOpen } from '../config/resolve/resolve-access.js';
import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { ResolvedRoutes } from '../config/resolve/resolve-routes.js';
import { addRules, type RuleRoute } from '../config/resolve/rule-route.js';
import { hostnameOf } from '../http/exchange.js';
import type { PublicUrl } from '../http/public-url.js';
import { methodNotAllowed, Refusal } from '../http/refusal.js';
import { type Match, RouteMatcher } from './route-matcher.js';

interface RouteRequest {
  readonly method: string;
  readonly path: string;
  /** As the client or a trusted proxy gave it. */
  readonly askedHost: string;
  /** A trusted proxy has named the host. */
  readonly isHostRelayed?: boolean;
}

interface Routing<Route> {
  /** The host whose rules apply, which is also the one that the upstream is told. */
  readonly host: string;
  /** Absent if no route covers the path. */
  readonly route?: Route;
}

/** A route, and those that have been made from it by adding rules. */
interface Prepared<Route> {
  readonly route: Route;
  readonly narrowed: Map<RuleRoute, Prepared<Route>>;
}

const USUAL_METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'];

export const noRoute = (): Refusal => new Refusal('not_found', 'No route covers this path.');

const isProtected = ({ routes, rules }: Match): boolean =>
  rules.length > 0 || routes.some(({ access }) => !isOpen(access));

function byMethod(routes: readonly RouteConfig[], method: string): RouteConfig {
  const listed = routes.find(({ methods }) => methods?.includes(method));
  if (listed) return listed;
  // HTTP/2 lets any word through, and some frameworks read "delete" as DELETE.
  if (method !== method.toUpperCase()) throw new Refusal('bad_request', 'The method must be in capital letters.');
  const general = routes.find(({ methods }) => !methods);
  // TRACE and TRACK echo the request, token and all.
  if (general && method !== 'TRACE' && method !== 'TRACK') return general;
  throw methodNotAllowed(new Set(routes.flatMap(({ methods }) => methods ?? USUAL_METHODS)));
}

/** Settles a request's host and finds its route. */
export class RouteTable<Route extends { readonly config: RouteConfig }> {
  readonly all: readonly Route[];
  private readonly matcher: RouteMatcher;
  private readonly prepared = new Map<RouteConfig, Prepared<Route>>();

  /** `prepare` gets a `base` when the config is that route's with rules added. */
  constructor(
    config: ResolvedRoutes,
    private readonly publicUrl: PublicUrl,
    private readonly prepare: (config: RouteConfig, base?: Route) => Route,
  ) {
    this.matcher = new RouteMatcher(config, publicUrl.basePath);
    this.all = config.routes.map((route) => prepare(route));
    for (const route of this.all) this.prepared.set(route.config, { route, narrowed: new Map() });
  }

  /** Whether a route's `host` takes this host name. */
  names(hostname: string): boolean {
    return this.matcher.names(hostname);
  }

  find(request: RouteRequest): Routing<Route> {
    const { hostname, isAsRelayed, match } = this.settle(request);
    const port = isAsRelayed ? /:(\d+)$/.exec(request.askedHost)?.[1] : this.publicUrl.port;
    return { host: port ? `${hostname}:${port}` : hostname, route: this.routeOf(match, request.method) };
  }

  /** A host that the config does not name counts as the public host, so that no name gets round that host's rules. */
  private settle({ method, path, askedHost, isHostRelayed }: RouteRequest) {
    const asked = hostnameOf(askedHost);
    const publicHostname = this.publicUrl.hostname;
    const on = (hostname: string, isAsRelayed = false) => ({
      hostname,
      isAsRelayed,
      match: this.matcher.match(hostname, method, path),
    });
    if (asked === publicHostname || this.names(asked)) return on(asked, isHostRelayed);
    const asPublic = on(publicHostname);
    if (!isHostRelayed) return asPublic;

    // A proxy in front may serve further names, and send them elsewhere. They keep their name where it skips no rule.
    const asRelayed = on(asked, true);
    if (!isProtected(asPublic.match) || RouteMatcher.areSame(asPublic.match, asRelayed.match)) return asRelayed;
    if (asRelayed.match.routes.length === 0) throw noRoute();
    if (!isProtected(asRelayed.match)) return asPublic;
    throw new Refusal('bad_request', `The rules for this path depend on the host, and no route's host names ${asked}.`);
  }

  private routeOf({ routes, rules }: Match, method: string): Route | undefined {
    if (routes.length === 0) {
      // A host app must not get a request for which there are rules.
      if (rules.length > 0) throw noRoute();
      return undefined;
    }
    let found = this.prepared.get(byMethod(routes, method)) as Prepared<Route>;
    for (const rule of rules) found = found.narrowed.get(rule) ?? this.narrow(found, rule);
    return found.route;
  }

  private narrow(base: Prepared<Route>, rule: RuleRoute): Prepared<Route> {
    const config = addRules(base.route.config, rule);
    if (typeof config === 'string') {
      const reason = `routes[${rule.index}] cannot add to the routes above it, since ${config}`;
      throw new Refusal('forbidden', 'No caller can meet all the rules for this path.', { reason });
    }
    const narrowed = { route: this.prepare(config, base.route), narrowed: new Map() };
    base.narrowed.set(rule, narrowed);
    return narrowed;
  }
}
