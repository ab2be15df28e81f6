import { handleCors } from '../access/cors.js';
import { urlOf } from '../access/point-to-sign-in.js';
import type { Exchange } from '../http/exchange.js';
import { isTopLevelGet } from '../http/fetch-metadata.js';
import type { CheckedUrl } from '../http/public-url.js';
import type { Refusal } from '../http/refusal.js';
import { sendOnward } from '../pages/page.js';
import { renderRefusal } from '../pages/render-refusal.js';
import type { Services } from '../sites/site.js';
import type { Checkpoint, Door } from './pipeline.js';
import type { Route } from './route.js';
import type { Runtime } from './runtime.js';

/** Where a refused page visit goes next, if anywhere: to sign-in, or first round again to show a Strict cookie. */
export function detourFor(exchange: Exchange, refusal: Refusal, target: Checkpoint | undefined, services: Services) {
  const { loginUrl } = refusal.extras;
  if (exchange.closed || exchange.status) return undefined;
  if (!loginUrl || target?.guard.kind !== 'pages' || !isTopLevelGet(exchange)) return undefined;
  const { cookies, publicUrl } = services;
  const isRetry = cookies.mayBeWithheld(exchange);
  return { isRetry, url: isRetry ? urlOf(exchange, publicUrl) : (`${publicUrl.origin}${loginUrl}` as CheckedUrl) };
}

export function refuseInPerson(
  exchange: Exchange,
  refusal: Refusal,
  target: Checkpoint | undefined,
  services: Services,
): void {
  const detour = detourFor(exchange, refusal, target, services);
  if (!detour) renderRefusal(exchange, refusal, services.publicUrl.home);
  else if (detour.isRetry) sendOnward(exchange, detour.url);
  else exchange.redirect(detour.url);
}

/** The public listener: endpoints and routes. */
export function proxyDoor(runtime: Runtime): Door<Route> {
  return {
    route(exchange) {
      if (handleCors(exchange, runtime.publicUrl)) return undefined;
      return runtime.endpoints.find(exchange.path) ?? runtime.routeOf(exchange);
    },
    deliver: (exchange, route, caller, credential) => route.deliver(exchange, caller, credential),
    refuse: (exchange, refusal, route) => refuseInPerson(exchange, refusal, route, runtime),
  };
}
