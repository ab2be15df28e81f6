import type { Exchange } from '../http/exchange.js';
import type { HeaderList } from '../http/header-list.js';
import { Refusal } from '../http/refusal.js';
import { HOST } from '../http/trusted-proxies.js';
import { sendOnward } from '../pages/page.js';
import { renderRefusal } from '../pages/render-refusal.js';
import { XSRF_HEADER } from '../proxy/request-headers.js';
import { type EntryPoint, runPipeline } from './pipeline.js';
import { signInRedirectFor } from './refuse-directly.js';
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

/** Answers with the headers for the upstream. `clear` turns the names of those that do not apply into further headers. */
const allow =
  (clear: (names: readonly string[]) => HeaderList): Deliver =>
  (exchange, route, caller, credential) => {
    const { filter } = route;
    const headers = ['cache-control', 'no-store', 'x-forwarded-host', exchange.host, ...route.ownHeaders(caller)];
    const fromClient = ['cookie', ...filter.exceptions.passed];
    for (const name of fromClient) {
      const value = name === 'cookie' ? filter.cookiesOf(exchange) : exchange.header(name);
      if (value) headers.push(name, value);
    }
    const [upstream] = route.pool.upstreams;
    route
      .tokenCall(exchange, credential)
      .present(
        headers,
        upstream?.origin ?? `${exchange.publicUrl.scheme}://${exchange.host}`,
        upstream?.paths.toUpstream(exchange.path) ?? exchange.path,
      );
    const given = new Set(headers.filter((_, index) => index % 2 === 0));
    // A proxy overwrites only the headers that it is given, and would let the client's own through for the rest.
    const managed = new Set([...fromClient, 'authorization', 'dpop', XSRF_HEADER, ...filter.managed]);
    exchange.reply.send(200, [...headers, ...clear([...managed].filter((name) => !given.has(name)))]);
  };

/** nginx drops a refusal's body, so it asks again and passes that reply on. Were it a yes, a browser would get tokens. */
const refuseAnyway: Deliver = () => {
  throw new Refusal('forbidden', 'The proxy in front refused this request, or the cause has just passed. Try again.');
};

/** The request that a proxy asks about, and the way to say yes to that proxy. */
interface Question {
  readonly deliver: Deliver;
  readonly method?: string;
  readonly host?: string;
  readonly target?: string;
  /** What to tell a proxy that has not named the request. */
  readonly advice: string;
}

const PATHS = new Map([
  ['/bff/auth', allow((names) => names.flatMap((name) => [name, '']))],
  ['/bff/refusal', refuseAnyway],
]);
const ENVOY_PREFIX = '/bff/envoy';
/** Envoy would send an empty header on, and only one that its config names. This list it always obeys. */
const allowForEnvoy = allow((names) => ['x-envoy-auth-headers-to-remove', names.join(',')]);

function readQuestion(exchange: Exchange, basePath: string): Question | undefined {
  const targets = [exchange.target];
  if (exchange.target.startsWith(basePath)) targets.push(exchange.target.slice(basePath.length));
  const prefixed = targets.find((target) => target.startsWith(`${ENVOY_PREFIX}/`));
  // Envoy repeats the request itself, so any X-Forwarded-* that names one is the client's.
  if (prefixed) {
    return {
      deliver: allowForEnvoy,
      method: exchange.method,
      host: exchange.header(':authority') ?? exchange.header('host'),
      target: prefixed.slice(ENVOY_PREFIX.length),
      advice: "Envoy must pass on the client's method and Host, well formed.",
    };
  }
  const deliver = targets.map((target) => PATHS.get(target.split('?', 1)[0] ?? '')).find(Boolean);
  const [method, host, target] = ['method', 'host', 'uri'].map((part) => exchange.header(`x-forwarded-${part}`));
  const advice =
    'The proxy must set X-Forwarded-Method, X-Forwarded-Host and X-Forwarded-Uri, each once and well formed.';
  return deliver && { deliver, method, host, target, advice };
}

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

/** Judges the request that another proxy names. */
export async function forwardAuth(exchange: Exchange, runtime: Runtime): Promise<void> {
  const question = readQuestion(exchange, runtime.main.mainUrl.basePath);
  if (!question) {
    const served = `${[...PATHS.keys()].join(', ')} and paths under ${ENVOY_PREFIX}`;
    const refusal = new Refusal('not_found', `This listener serves only ${served}.`);
    return renderRefusal(exchange, refusal, refusal);
  }
  const { deliver, method, host, target, advice } = question;
  const entryPoint = entryPointFor(runtime, deliver);
  // The proxy may read a malformed host as one whose routes we would miss. A comma means that it has kept the client's value.
  if (!method || !host || !target || !/^[A-Z-]+$/.test(method) || !HOST.test(host)) {
    return entryPoint.refuse(exchange, new Refusal('bad_request', advice), runtime.main);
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
