import type { Exchange } from '../http/exchange.js';
import { shuttingDown } from '../http/refusal.js';
import type { Services } from '../sites/site.js';

export function alive(exchange: Exchange): void {
  exchange.json({ status: 'ok' });
}

/** Providers and a shared store are left out: all nodes would go unready together, and take public routes along. */
export async function ready(exchange: Exchange, services: Services): Promise<void> {
  if (services.isDraining()) throw shuttingDown();
  if (!services.store.shared) await services.store.ping();
  alive(exchange);
}
