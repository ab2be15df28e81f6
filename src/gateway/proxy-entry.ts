import { handleCors } from '../access/cors.js';
import { urlOf } from '../access/point-to-sign-in.js';
import type { Exchange } from '../http/exchange.js';
import { isTopLevelGet } from '../http/fetch-metadata.js';
import type { CheckedUrl } from '../http/public-url.js';
import type { Refusal } from '../http/refusal.js';
import { sendOnward } from '../pages/page.js';
import { renderRefusal } from '../pages/render-refusal.js';
import type { Site } from '../sites/site.js';
import type { EntryPoint, Resource } from './pipeline.js';
import type { Route } from './route.js';
import type { SiteRuntime } from './site-runtime.js';

/** Where a refused page visit goes next, if anywhere: to sign-in, or first round again to show a Strict cookie. */
export function signInRedirectFor(
  exchange: Exchange,
  refusal: Refusal,
  { cookies }: Pick<Site, 'cookies'>,
  target?: Resource,
) {
  const { loginUrl } = refusal.extras;
  if (exchange.lifetime.closed || exchange.reply.status) return undefined;
  if (!loginUrl || target?.guard.kind !== 'pages' || !isTopLevelGet(exchange)) return undefined;
  const isRetry = cookies.mayBeWithheld(exchange);
  return { isRetry, url: isRetry ? urlOf(exchange) : (`${exchange.publicUrl.origin}${loginUrl}` as CheckedUrl) };
}

export function refuseDirectly(
  exchange: Exchange,
  refusal: Refusal,
  { cookies }: Pick<Site, 'cookies'>,
  target?: Resource,
): void {
  const redirect = signInRedirectFor(exchange, refusal, { cookies }, target);
  if (!redirect) renderRefusal(exchange, refusal);
  else if (redirect.isRetry) sendOnward(exchange, redirect.url);
  else exchange.reply.redirect(redirect.url);
}

/** The public listener: endpoints and routes. */
export const proxyEntry: EntryPoint<Route, SiteRuntime> = {
  route: (exchange, site) =>
    handleCors(exchange) ? undefined : (site.endpoints.find(exchange.path) ?? site.routeOf(exchange)),
  deliver: (exchange, route, caller, credential) => route.deliver(exchange, caller, credential),
  refuse: refuseDirectly,
};
