import type { Exchange } from '../http/exchange.js';
import { readText } from '../http/parameters.js';
import { receiveEvent } from '../signals/receive-event.js';
import { transmittersOf } from '../signals/transmitter.js';
import { addressedBy, InvalidEvent } from '../signals/verify-event.js';
import type { Site } from '../sites/site.js';

/** RFC 8935. */
export async function signals(exchange: Exchange, site: Site): Promise<void> {
  const token = exchange.hasBody ? (await readText(exchange)).trim() : '';
  const pushing = transmittersOf(site.providers).filter(({ settings }) => settings.delivery === 'push');
  try {
    for (const transmitter of addressedBy(token, pushing)) await receiveEvent(site, transmitter, token);
    exchange.reply.send(202, ['cache-control', 'no-store']);
  } catch (error) {
    if (!(error instanceof InvalidEvent)) throw error;
    const reason = error.message;
    site.telemetry.audit('signal_refused', { requestId: exchange.id, client: exchange.peer.client, reason });
    exchange.reply.send(400, ['content-type', 'application/json', 'content-language', 'en'], JSON.stringify(error));
  }
}
