import type { Exchange } from '../http/exchange.js';
import type { Site } from '../sites/site.js';

export function jwks(exchange: Exchange, { assertionKeys }: Pick<Site, 'assertionKeys'>): void {
  const headers = ['content-type', 'application/json', 'cache-control', 'public, max-age=60'];
  exchange.reply.send(200, headers, JSON.stringify({ keys: assertionKeys.published }));
}
