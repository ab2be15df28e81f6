import type { Exchange } from './exchange.js';

// Browsers send Sec-Fetch-* only to https and loopback, so each question has a second-best answer.

export function isNavigation({ headers }: Exchange): boolean {
  if (headers['sec-fetch-mode'] === 'navigate') return true;
  const destination = headers['sec-fetch-dest'];
  return destination ? destination === 'document' : Boolean(headers.accept?.includes('text/html'));
}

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
