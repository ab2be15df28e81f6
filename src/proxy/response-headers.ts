import { isReservedCookie, XSRF_COOKIE } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import { type HeaderList, headersIn } from '../http/header-list.js';
import { HOP_BY_HOP, namedInConnection } from './request-headers.js';

const DROPPED = new Set([
  ...HOP_BY_HOP,
  'proxy-authenticate',
  'http2-settings',
  'alt-svc',
  'server',
  'x-powered-by',
  'x-request-id',
]);
const OUR_CORS = /^access-control-(allow-origin|allow-credentials|expose-headers)$/;
const DEVICE_BINDING = /^(sec|secure)-session-/;

export const isBodiless = (status: number): boolean => status === 204 || status === 304;

interface ReplyRules {
  /** The hosts of the route's upstreams, as they stand in a URL. */
  readonly internalHosts: readonly string[];
  readonly passesXsrfToken?: boolean;
  /** An upstream could then disturb the browser's binding. */
  readonly bindsDevices?: boolean;
  toPublic(url: string): string;
}

/** For trailers, which hold no URLs or cookies. */
export const AS_THEY_ARE: ReplyRules = { internalHosts: [], toPublic: (url) => url };

/** Three headers may hold relative URLs. In any other, only a whole URL of the upstream's own can be told. */
function mapUrls(name: string, value: string, { internalHosts, toPublic }: ReplyRules): string {
  if (name === 'location' || name === 'content-location') return toPublic(value);
  if (name === 'link') return value.replace(/(?<=<)[^<>]*(?=>)/g, (url) => toPublic(url));
  if (name === 'refresh') return value.replace(/(?<=^[\d.\s]*[;,]\s*url\s*=\s*['"]?)[^'"\s]+/i, (url) => toPublic(url));
  const mayHoldOne =
    value.includes('://') &&
    name !== 'set-cookie' &&
    !name.startsWith('access-control-') &&
    internalHosts.some((host) => value.includes(host));
  return mayHoldOne ? value.replace(/https?:\/\/[^\s"'<>,;]+/gi, (url) => toPublic(url)) : value;
}

/** The upstream's headers as the client may see them. */
export function toClient(exchange: Exchange, status: number, received: HeaderList, rules: ReplyRules): HeaderList {
  const forOneHop = namedInConnection(headersIn(received, 'connection'));
  const headers: HeaderList = [];
  let length: string | undefined;
  for (let index = 0; index < received.length; index += 2) {
    const name = received[index] as string;
    const value = received[index + 1] as string;
    if (DROPPED.has(name) || forOneHop?.has(name) || (exchange.reply.corsOrigin && OUR_CORS.test(name))) continue;
    if (rules.bindsDevices && DEVICE_BINDING.test(name)) continue;
    if (
      name === 'set-cookie' &&
      isReservedCookie(value) &&
      !(rules.passesXsrfToken && value.startsWith(`${XSRF_COOKIE}=`))
    )
      continue;
    if (name === 'content-length') length = value;
    else headers.push(name, mapUrls(name, value, rules));
  }
  // Last, because Node garbles a Content-Disposition that is not ASCII if it comes after the length.
  if (length && !isBodiless(status)) headers.push('content-length', length);
  return headers;
}
