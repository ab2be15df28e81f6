import { calledOriginOf, METADATA_PATH, resourcePathOf, scopesNeededBy } from '../access/protected-resource.js';
import type { ResolvedRoutes } from '../config/resolve/resolve-routes.js';
import { hostKeysOf } from '../config/resolve/route-pattern.js';
import type { RuleRoute } from '../config/resolve/rule-route.js';
import type { Exchange } from '../http/exchange.js';
import { Refusal } from '../http/refusal.js';
import type { Site } from '../sites/site.js';
import { type Endpoint, READ } from './endpoint.js';

type Described = Pick<RuleRoute, 'host' | 'access'>;

/** The document is public, and clients in browsers read it from their own origins. */
const FOR_ANY_ORIGIN = [
  'access-control-allow-origin',
  '*',
  'access-control-allow-headers',
  '*',
  'cross-origin-resource-policy',
  'cross-origin',
];

function describe(exchange: Exchange, site: Site, path: string, candidates: readonly Described[]): void {
  const hostname = exchange.hostRole === 'main' ? site.mainUrl.hostname : exchange.askedHostname;
  const [routes] = hostKeysOf(hostname)
    .map((key) => candidates.filter(({ host = '' }) => host === key))
    .filter(({ length }) => length > 0);
  if (!routes) throw new Refusal('not_found', 'No route of this host publishes metadata here.');
  exchange.reply.corsOrigin = undefined;
  if (exchange.method === 'OPTIONS') {
    exchange.reply.send(204, [...FOR_ANY_ORIGIN]);
    return;
  }
  const scopes = scopesNeededBy({ requirements: routes.flatMap(({ access }) => access.requirements) });
  const metadata = {
    resource: calledOriginOf(exchange) + path,
    authorization_servers: [
      ...new Set(routes.flatMap(({ access }) => access.providers.map((name) => site.providers.get(name)?.issuer))),
    ],
    scopes_supported: scopes.length > 0 ? scopes : undefined,
    bearer_methods_supported: ['header'],
  };
  exchange.reply.send(
    200,
    ['content-type', 'application/json', 'cache-control', 'public, max-age=60', ...FOR_ANY_ORIGIN],
    JSON.stringify(metadata),
  );
}

/** Their paths start at the root of the host, as RFC 9728 §3.1 wants, also where `publicUrl` has a path. */
export function metadataEndpoints({ routes, ruleRoutes }: ResolvedRoutes, basePath: string): Endpoint[] {
  const byPath = new Map<string, Described[]>();
  for (const route of [...routes, ...ruleRoutes].filter(({ access }) => access.bearer?.resourceMetadata)) {
    const path = resourcePathOf(basePath, route.path);
    byPath.set(path, [...(byPath.get(path) ?? []), route]);
  }
  return [...byPath].map(([path, candidates]) => ({
    path: METADATA_PATH + path,
    methods: [...READ, 'OPTIONS'],
    handle: (exchange, site) => describe(exchange, site, path, candidates),
  }));
}
