import type { Exchange } from '../http/exchange.js';
import { networkOf } from '../http/rate-limit.js';
import type { Shared } from '../sites/site.js';

const BYTES_PER_REQUEST = 1024;

/** Anyone can make a sign-in's record large, and the rate limit is there to bound the store. */
export function chargeForRecord({ peer }: Exchange, { rateLimit }: Pick<Shared, 'rateLimit'>, bytes: number): void {
  rateLimit.count(networkOf(peer.client), Math.floor(bytes / BYTES_PER_REQUEST));
}
