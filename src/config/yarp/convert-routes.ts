import { LIMITS } from '../limits.js';
import type { Block } from '../read/source.js';
import { checkPrecedence } from './check-precedence.js';
import { covers } from './prefixes.js';
import type { Api } from './read-apis.js';
import { type Cluster, readCluster } from './read-cluster.js';
import { readRoute, type YarpRoute } from './read-route.js';
import type { Setting } from './setting.js';

/** Routes are compared in pairs. */
const MOST_ROUTES = 500;

function readRoutes(proxy: Setting): YarpRoute[] {
  const clusters = new Map<Setting, Cluster>();
  function findCluster(id: Setting): Cluster | undefined {
    const setting = proxy.get('Clusters').get(id.text() ?? '');
    if (!setting.exists) return void id.refuse('must name a cluster under ReverseProxy.Clusters');
    if (!clusters.has(setting)) clusters.set(setting, readCluster(setting));
    return clusters.get(setting);
  }

  const all = proxy.get('Routes').entries({ withComments: true });
  const routes = all.flatMap((setting) => (setting.isComment ? [] : (readRoute(setting, findCluster) ?? [])));
  // Two dashes hide a key only from code that asks for it by name: YARP serves a route of any name.
  for (const setting of all.filter(({ isComment }) => isComment)) {
    if (!setting.isSection) continue;
    if (setting.get('AuthorizationPolicy').exists && routes.some((route) => !route.needsSession)) {
      setting.refuse('is served by YARP despite its name, and may guard a path of an open route; rename or remove it');
    } else setting.warn('is taken for a comment and left out, though YARP serves it');
  }
  return routes;
}

/** An `ApiPath` inside a route becomes a route of its own, since only that part gets the token. */
function splitAt(api: Api, routes: readonly YarpRoute[]): YarpRoute[] {
  const outer = routes.filter(({ prefix }) => covers(prefix, api.prefix));
  if (outer.length === 0 && !routes.some(({ prefix }) => covers(api.prefix, prefix))) {
    api.setting.warn('is not carried over; no route serves its ApiPath');
  }
  const longest = Math.max(...outer.map(({ prefix }) => prefix.length));
  return outer
    .filter(({ prefix }) => prefix.length === longest && longest < api.prefix.length)
    .map((route) => ({ ...route, prefix: api.prefix, base: route.base + api.prefix.slice(longest) }));
}

function toRoute(route: YarpRoute, host: string | undefined, api: Api | undefined): Block {
  const keepsPath = route.base === route.prefix;
  const urls = route.cluster.addresses.map((address) => (keepsPath ? address : address + route.base));
  const openAuth = api ? 'optional' : 'none';
  return {
    path: route.prefix || '/',
    host,
    methods: route.methods.join(' ') || undefined,
    [api ? 'api' : 'app']: urls.length === 1 ? urls[0] : urls,
    stripPrefix: keepsPath && route.prefix ? false : undefined,
    auth: route.needsSession ? 'session' : openAuth,
    token: api?.token,
    ...route.keys,
    ...route.cluster.keys,
  };
}

/** Each Coatcheck route, with the YARP route that it comes from. */
export function convertRoutes(proxy: Setting, apis: readonly Api[]): { route: Block; from: YarpRoute }[] {
  const tooMany = (): [] => {
    proxy.refuse(`has more than ${MOST_ROUTES} routes and ApiPaths, or makes more than 1 MB of config`);
    return [];
  };
  if (proxy.get('Routes').entries({ withComments: true }).length + apis.length > MOST_ROUTES) return tooMany();
  const routes = readRoutes(proxy);
  checkPrecedence(routes);

  const apiAt = (prefix: string) => apis.find((api) => covers(api.prefix, prefix));
  const parts = apis.flatMap((api) => {
    if (apiAt(api.prefix) === api) return splitAt(api, routes);
    api.setting.warn('is not carried over; an earlier ApiPath covers it');
    return [];
  });
  const converted = [];
  let size = 0;
  for (const from of [...routes, ...parts]) {
    const api = apiAt(from.prefix);
    for (const host of from.hosts.length > 0 ? from.hosts : [undefined]) {
      const route = toRoute(from, host, api);
      size += JSON.stringify(route).length;
      if (size > LIMITS.totalCharacters) return tooMany();
      converted.push({ route, from });
    }
  }
  return converted;
}
