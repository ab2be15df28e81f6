import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { issueTicket, redeemTicket } from '../sign-in/hand-over.js';
import { refusePrefetch } from '../sign-in/refuse-prefetch.js';
import type { Site } from '../sites/site.js';

export async function handover(exchange: Exchange, site: Site): Promise<void> {
  refusePrefetch(exchange);
  return (exchange.hostRole === 'shared' ? redeemTicket : issueTicket)(exchange, site, await readParameters(exchange));
}
