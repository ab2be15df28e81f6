import type { Exchange } from '../http/exchange.js';
import type { Services } from '../sites/site.js';
import { requireSession } from './current-session.js';
import { describeUser } from './describe-user.js';

export async function user(exchange: Exchange, services: Services): Promise<void> {
  exchange.json(describeUser(await requireSession(exchange, services), services.publicUrl));
}
