import type { Exchange } from '../http/exchange.js';

/** Opens the reply to an allowed origin, refusals included. True if it was a preflight, which is then answered. */
export function handleCors(exchange: Exchange): boolean {
  const { allowedOrigins } = exchange.publicUrl;
  if (allowedOrigins.length === 0) return false;
  const {
    origin,
    'access-control-request-method': method,
    'access-control-request-headers': headers,
  } = exchange.headers;
  exchange.reply.headers.push('vary', 'Origin');
  if (!origin || !allowedOrigins.includes(origin)) return false;
  exchange.reply.corsOrigin = origin;
  if (exchange.method !== 'OPTIONS' || !method) return false;
  exchange.reply.send(204, [
    ...['access-control-allow-methods', method, 'access-control-max-age', '600'],
    ...(headers ? ['access-control-allow-headers', headers] : []),
  ]);
  return true;
}
