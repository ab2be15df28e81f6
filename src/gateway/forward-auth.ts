import type { Exchange } from '../http/exchange.js';
import { Refusal } from '../http/refusal.js';
import { HOST } from '../http/trusted-proxies.js';
import { sendOnward } from '../pages/page.js';
import { renderRefusal } from '../pages/render-refusal.js';
import { type EntryPoint, runPipeline } from './pipeline.js';
import { signInRedirectFor } from './proxy-entry.js';
import type { Route } from './route.js';
import type { Runtime } from './runtime.js';
import type { SiteRuntime } from './site-runtime.js';

type Deliver = EntryPoint<Route>['deliver'];

/** The proxy overwrites `X-User`, but would pass on an `X_User`, which CGI-style servers read as the same. */
function refuseLookalikes(exchange: Exchange, { filter }: Route): void {
  const lookalike = Object.keys(exchange.headers).find((name) => filter.isLookalike(name));
  if (lookalike)
    throw new Refusal('bad_request', `The header ${lookalike} could be read as one that the gateway sets.`);
}

const allow: Deliver = (exchange, route, caller, credential) => {
  const headers = [
    'cache-control',
    'no-store',
    'cookie',
    route.filter.cookiesOf(exchange),
    ...route.ownHeaders(caller),
  ];
  for (const name of route.filter.exceptions.passed) headers.push(name, exchange.header(name) ?? '');
  const [upstream] = route.pool.upstreams;
  route
    .tokenCall(exchange, credential)
    .present(
      headers,
      upstream?.origin ?? `${exchange.publicUrl.scheme}://${exchange.host}`,
      upstream?.paths.toUpstream(exchange.path) ?? exchange.path,
    );
  headers.push('x-forwarded-host', exchange.host);
  const given = new Set(headers.filter((_, index) => index % 2 === 0));
  // A proxy overwrites only the headers that it is given, and would let the client's own through for the rest.
  for (const name of ['authorization', 'dpop', 'x-xsrf-token', ...route.filter.managed]) {
    if (!given.has(name)) headers.push(name, '');
  }
  exchange.reply.send(200, headers);
};

/** nginx drops a refusal's body, so it asks again and passes that reply on. Were it a yes, a browser would get tokens. */
const refuseAnyway: Deliver = () => {
  throw new Refusal('forbidden', 'The proxy in front refused this request, or the cause has just passed. Try again.');
};

const PATHS = new Map([
  ['/bff/auth', allow],
  ['/bff/refusal', refuseAnyway],
]);

function entryPointFor(runtime: Runtime, deliver: Deliver): EntryPoint<Route, SiteRuntime> {
  return {
    route(exchange, site) {
      // The proxy may send such a request to any site's upstream, and we cannot know whose rules to apply.
      if (runtime.sites.length > 1 && !runtime.ownerOf(exchange.askedHostname)) {
        throw new Refusal('not_found', `No site has the host ${exchange.askedHostname}.`);
      }
      if (site.endpoints.find(exchange.path)) {
        throw new Refusal(
          'not_found',
          "This path is the gateway's own. The proxy must send it to the public listener.",
        );
      }
      const route = site.routeOf(exchange);
      refuseLookalikes(exchange, route);
      return route;
    },

    deliver,

    refuse(exchange, refusal, site, route) {
      // nginx takes any other status for its own failure, and passes no redirect on.
      const status = refusal.status === 401 || refusal.status >= 500 ? refusal.status : 403;
      const redirect = signInRedirectFor(exchange, refusal, site, route);
      if (!redirect) return renderRefusal(exchange, refusal, { status });
      exchange.record.refusal = refusal;
      sendOnward(exchange, redirect.url, { status, ...(!redirect.isRetry && { script: undefined }) });
    },
  };
}

/** Judges the request that another proxy names in its headers. */
export async function forwardAuth(exchange: Exchange, runtime: Runtime): Promise<void> {
  const { basePath } = runtime.main.mainUrl;
  const [path = ''] = exchange.target.split('?', 1);
  const deliver = PATHS.get(path) ?? PATHS.get(path.startsWith(basePath) ? path.slice(basePath.length) : '');
  if (!deliver) {
    const refusal = new Refusal('not_found', `This listener serves only ${[...PATHS.keys()].join(' and ')}.`);
    return renderRefusal(exchange, refusal, refusal);
  }
  const entryPoint = entryPointFor(runtime, deliver);
  const [method, host, target] = ['method', 'host', 'uri'].map((part) => exchange.header(`x-forwarded-${part}`));
  // The proxy may read a malformed host as one whose routes we would miss. A comma means that it has kept the client's value.
  if (!method || !host || !target || !/^[A-Z-]+$/.test(method) || !HOST.test(host)) {
    const message =
      'The proxy must set X-Forwarded-Method, X-Forwarded-Host and X-Forwarded-Uri, each once and well formed.';
    return entryPoint.refuse(exchange, new Refusal('bad_request', message), runtime.main);
  }
  // `Upgrade` does not get past a proxy. Over HTTP/2 a handshake is a CONNECT that has no key (RFC 8441).
  const isWebSocket =
    (method === 'GET' || method === 'CONNECT') &&
    ('sec-websocket-key' in exchange.headers || 'sec-websocket-version' in exchange.headers);
  Object.assign(exchange, {
    method: isWebSocket ? 'GET' : method,
    askedHost: host,
    isHostRelayed: true,
    target,
    isWebSocket,
  });
  return runPipeline(exchange, runtime.receive(exchange), entryPoint);
}
