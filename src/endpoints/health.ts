import type { Exchange } from '../http/exchange.js';
import { shuttingDown } from '../http/refusal.js';
import type { Site } from '../sites/site.js';

export function alive(exchange: Exchange): void {
  exchange.reply.json({ status: 'ok' });
}

/** Providers and a shared store are left out: all nodes would go unready together, and take public routes along. */
export async function ready(exchange: Exchange, site: Site): Promise<void> {
  if (site.shared.isDraining()) throw shuttingDown();
  if (!site.store.shared) await site.store.ping();
  alive(exchange);
}
