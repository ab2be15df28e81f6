import type { Exchange } from '../http/exchange.js';
import { isTopLevelGet } from '../http/fetch-metadata.js';
import type { CheckedUrl } from '../http/public-url.js';
import type { Refusal } from '../http/refusal.js';
import { requestedUrlOf } from '../http/requested-url.js';
import { sendOnward } from '../pages/page.js';
import { renderRefusal } from '../pages/render-refusal.js';
import type { Site } from '../sites/site.js';
import type { Resource } from './pipeline.js';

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
  return {
    isRetry,
    url: isRetry ? requestedUrlOf(exchange) : (`${exchange.publicUrl.origin}${loginUrl}` as CheckedUrl),
  };
}

/** Answers the client itself, as opposed to a proxy that asks on its behalf. */
export function refuseDirectly(
  exchange: Exchange,
  refusal: Refusal,
  site: Pick<Site, 'cookies'>,
  target?: Resource,
): void {
  const redirect = signInRedirectFor(exchange, refusal, site, target);
  if (!redirect) renderRefusal(exchange, refusal);
  else if (redirect.isRetry) sendOnward(exchange, redirect.url);
  else exchange.reply.redirect(redirect.url);
}
