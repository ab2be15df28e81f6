import type { AccessRules } from '../config/resolve/resolve-access.js';
import type { Exchange } from '../http/exchange.js';
import { isNavigation, isPrefetch, isSafeMethod } from '../http/fetch-metadata.js';
import { Refusal } from '../http/refusal.js';
import type { SessionCookies } from '../sessions/session-cookies.js';
import type { GuardKind } from './guard.js';

const HEADER_PROOF = 'the header X-CSRF or X-XSRF-TOKEN';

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

/** What markup alone can post: a form, a link's ping, and reports. */
const FORM_TYPE = /^\s*(application\/x-www-form-urlencoded|multipart\/form-data|text\/plain)/i;
const PING_OR_REPORT_TYPE = /^\s*(text\/ping|application\/[\w-]*reports?\b)/i;
/** What the Fetch standard has every page visit accept. Turbo and jQuery ask for HTML in other words. */
const ACCEPT_OF_A_VISIT = 'text/html,application/xhtml+xml,application/xml';

/** The browser's own word that a script of this very origin made the call. */
function isByOwnScript(exchange: Exchange): boolean {
  const { method, headers, publicUrl } = exchange;
  const {
    'sec-fetch-site': fetchSite,
    'sec-fetch-mode': mode,
    'sec-fetch-dest': destination,
    'content-type': type = '',
    accept = '',
  } = headers;
  if (PING_OR_REPORT_TYPE.test(type) || 'ping-to' in headers) return false;
  const couldBeForm = method === 'POST' && FORM_TYPE.test(type);
  if (fetchSite) {
    // A service worker that passes a form on can change its mode, but keeps what it accepts.
    const isRelayedForm = couldBeForm && accept.includes(mode === 'same-origin' ? 'text/html' : ACCEPT_OF_A_VISIT);
    return (
      fetchSite === 'same-origin' &&
      destination === 'empty' &&
      /^(cors|no-cors|same-origin)$/.test(String(mode)) &&
      !isRelayedForm
    );
  }
  // Plain http and old browsers send no Sec-Fetch-* headers.
  if (isSafeMethod(method)) return URL.parse(headers.referer ?? '')?.origin === publicUrl.origin;
  return headers.origin === publicUrl.origin && (!couldBeForm || 'hx-request' in headers);
}

/** For every call that a cookie authenticates. Gives the name of the proof. */
export function checkCsrf(
  exchange: Exchange,
  kind: GuardKind,
  cookies: SessionCookies,
  proof: AccessRules['csrf'] = 'browser',
): string {
  const { method, isWebSocket, publicUrl } = exchange;
  const { origin, 'sec-fetch-site': fetchSite } = exchange.headers;
  if (kind === 'pages' && !isWebSocket) {
    if (isSafeMethod(method)) return 'none is needed to read a page';
    if (isFromOwnPage(exchange)) return 'sent from a page of the app';
    if (!origin && !fetchSite && hasHeaderProof(exchange, cookies)) return HEADER_PROOF;
    throw refuse(`A ${method} must come from a page on ${publicUrl.origin}.`);
  }

  if (origin !== undefined && !publicUrl.trusts(origin)) {
    throw refuse(`This call comes from an origin that is neither ${publicUrl.origin} nor in allowedOrigins.`);
  }
  if (isWebSocket) {
    if (origin === undefined) throw refuse(`A WebSocket handshake needs the header Origin: ${publicUrl.origin}.`);
    return 'the Origin header';
  }
  if (hasHeaderProof(exchange, cookies)) return HEADER_PROOF;
  // The page after a sign-in moves on by itself to any path that it does not know to be an API.
  // And Chromium sends `none` for a prefetch that a page on a sibling site asks for.
  const mayBeLaundered =
    (kind === 'local-api' && isNavigation(exchange)) || (fetchSite === 'none' && isPrefetch(exchange));
  if (
    (method === 'GET' || method === 'HEAD') &&
    (fetchSite === 'same-origin' || fetchSite === 'none') &&
    !mayBeLaundered
  )
    return 'a read that the browser says no other site caused';
  if (proof === 'browser' && !mayBeLaundered && isByOwnScript(exchange))
    return 'the browser says that a script of the app made the call';
  throw refuse('This call needs the header X-CSRF: 1, or X-XSRF-TOKEN with the value of the XSRF-TOKEN cookie.');
}
