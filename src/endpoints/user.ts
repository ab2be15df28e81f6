import type { Exchange } from '../http/exchange.js';
import type { Site } from '../sites/site.js';
import { requireSession } from './current-session.js';
import { describeUser } from './describe-user.js';

export async function user(exchange: Exchange, site: Site): Promise<void> {
  exchange.reply.json(describeUser(await requireSession(exchange, site), exchange.publicUrl));
}
