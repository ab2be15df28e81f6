import type { Exchange } from '../http/exchange.js';
import { isNavigation, isPrefetch, isSafeMethod } from '../http/fetch-metadata.js';
import { Refusal } from '../http/refusal.js';
import type { SessionCookies } from '../sessions/session-cookies.js';
import type { GuardKind } from './guard.js';

const refuse = (message: string): Refusal => new Refusal('csrf', message);

/** Another origin cannot add these headers without a preflight, which only allowed origins pass. */
export const hasHeaderProof = (exchange: Exchange, cookies: SessionCookies): boolean =>
  exchange.headers['x-csrf'] === '1' || cookies.isXsrfToken(exchange, exchange.header('x-xsrf-token'));

export function isFromOwnPage({ headers, publicUrl }: Exchange): boolean {
  const { origin, 'sec-fetch-site': fetchSite } = headers;
  // A page with a strict referrer policy posts to its own origin with `Origin: null`.
  if (fetchSite === 'same-origin') return origin === undefined || origin === 'null' || publicUrl.trusts(origin);
  return origin !== undefined && (fetchSite ? publicUrl.allowedOrigins.includes(origin) : publicUrl.trusts(origin));
}

/** For every call that a cookie authenticates. */
export function checkCsrf(exchange: Exchange, kind: GuardKind, cookies: SessionCookies): void {
  const { method, isWebSocket, publicUrl } = exchange;
  const { origin, 'sec-fetch-site': fetchSite } = exchange.headers;
  if (kind === 'pages' && !isWebSocket) {
    if (isSafeMethod(method) || isFromOwnPage(exchange)) return;
    if (!origin && !fetchSite && hasHeaderProof(exchange, cookies)) return;
    throw refuse(`A ${method} must come from a page on ${publicUrl.origin}.`);
  }

  if (origin !== undefined && !publicUrl.trusts(origin)) {
    throw refuse(`This call comes from an origin that is neither ${publicUrl.origin} nor in allowedOrigins.`);
  }
  if (isWebSocket) {
    if (origin === undefined) throw refuse(`A WebSocket handshake needs the header Origin: ${publicUrl.origin}.`);
    return;
  }
  if (hasHeaderProof(exchange, cookies)) return;
  // The page after a sign-in moves on by itself to any path that it does not know to be an API.
  // And Chromium sends `none` for a prefetch that a page on a sibling site asks for.
  const mayBeLaundered =
    (kind === 'local-api' && isNavigation(exchange)) || (fetchSite === 'none' && isPrefetch(exchange));
  if (
    (method === 'GET' || method === 'HEAD') &&
    (fetchSite === 'same-origin' || fetchSite === 'none') &&
    !mayBeLaundered
  )
    return;
  throw refuse('This call needs the header X-CSRF: 1, or X-XSRF-TOKEN with the value of the XSRF-TOKEN cookie.');
}
