import type { Socket } from 'node:net';
import type { Exchange } from '../http/exchange.js';
import type { HeaderList } from '../http/header-list.js';

/** How long the side that remains has to take what is buffered for it. */
const LINGER = 10_000;

const finish = (socket: Socket): void => socket.setTimeout(LINGER, () => socket.destroy()).destroySoon();

/** Joins the two sockets of a WebSocket. Frames pass unread. */
export function tunnel(exchange: Exchange, headers: HeaderList, upstream: Socket, idle?: number): void {
  headers.push('connection', 'Upgrade', 'upgrade', 'websocket');
  const client = exchange.reply.switchProtocols(headers);
  const cut = (): void => {
    client.destroy();
    upstream.destroy();
  };
  exchange.lifetime.streaming = true;
  exchange.lifetime.onInterrupt((refusal) => {
    if (exchange.lifetime.closed) return finish(upstream);
    exchange.record.refusal = refusal;
    cut();
  });
  if (exchange.upgradeHead?.length) upstream.write(exchange.upgradeHead);
  exchange.upgradeHead = undefined;
  if (idle) client.setTimeout(idle, cut);
  // Whatever is still buffered goes out first: it may be the close frame.
  upstream.on('error', cut).on('close', () => finish(client));
  client.on('end', () => finish(client));
  client.pipe(upstream).pipe(client);
}
