import type { Exchange } from './exchange.js';

// Browsers send Sec-Fetch-* only to https and loopback, so each question has a second-best answer.

export function isNavigation({ headers }: Exchange): boolean {
  if (headers['sec-fetch-mode'] === 'navigate') return true;
  const destination = headers['sec-fetch-dest'];
  const wantsPage = Boolean(headers.accept?.includes('text/html'));
  if (destination !== 'empty') return destination ? destination === 'document' : wantsPage;
  // A service worker that rebuilds a visit loses its mode, and keeps its other headers.
  return wantsPage && (headers['sec-fetch-mode'] === 'same-origin' || 'upgrade-insecure-requests' in headers);
}

/** Whether a service worker passed on a request for a URL that only visits go to. It may then be for a frame too. */
export const isRelayed = ({ headers }: Exchange): boolean => headers['sec-fetch-dest'] === 'empty';

export const mayBeFromWorker = (exchange: Exchange): boolean =>
  isRelayed(exchange) || 'service-worker-navigation-preload' in exchange.headers;

export const isFramed = (exchange: Exchange): boolean =>
  /^(i?frame|fencedframe|object|embed)$/.test(exchange.header('sec-fetch-dest') ?? '');

export const isTopLevelGet = (exchange: Exchange): boolean =>
  exchange.method === 'GET' && isNavigation(exchange) && !isFramed(exchange);

export function isCrossSite(exchange: Exchange): boolean {
  const { referer, origin = referer, 'sec-fetch-site': site } = exchange.headers;
  return site
    ? site === 'cross-site'
    : origin !== undefined && URL.parse(origin)?.hostname !== exchange.publicUrl.hostname;
}

export const isPrefetch = (exchange: Exchange): boolean =>
  ['sec-purpose', 'purpose', 'x-purpose', 'x-moz'].some((name) =>
    /prefetch|preview/i.test(exchange.header(name) ?? ''),
  );

export const isSafeMethod = (method: string): boolean => method === 'GET' || method === 'HEAD' || method === 'OPTIONS';

export type GrpcFlavour = 'grpc' | 'grpc-web' | 'grpc-web-text';

export function grpcFlavour(exchange: Exchange): GrpcFlavour | undefined {
  const flavour = /^application\/(grpc(?:-web(?:-text)?)?)(?:$|[+;])/i.exec(exchange.headers['content-type'] ?? '');
  return flavour?.[1]?.toLowerCase() as GrpcFlavour | undefined;
}
