import type { Exchange } from '../http/exchange.js';
import { isPrefetch } from '../http/fetch-metadata.js';
import { Refusal } from '../http/refusal.js';

export function refusePrefetch(exchange: Exchange): void {
  if (isPrefetch(exchange)) throw new Refusal('bad_request', 'This link does something, so it cannot be prefetched.');
}
