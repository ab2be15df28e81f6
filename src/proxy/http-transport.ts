import type { Socket } from 'node:net';
import { Client, type Dispatcher } from 'undici';
import { BODY_IDLE } from '../http/reply.js';
import { type Attempt, type Timeouts, type Transport, UpstreamFailure } from './attempt.js';
import { type Connector, REUSED_FOR } from './connector.js';
import { keepReadingAfterReset, StatusLineFilter } from './forgiving-socket.js';
import { Relay } from './relay.js';

const FIRST_BYTE = 60_000;
const MOST_IDLE_CONNECTIONS = 1024;
const LARGEST_HEAD = 64 * 1024;

/** An undici client, which has one socket at a time. */
class Connection {
  readonly client: Client;
  socket?: Socket = undefined;
  readonly statusLine = new StatusLineFilter();
  readonly retiresAt = performance.now() + REUSED_FOR;

  constructor(origin: string, connector: Connector, timeouts: Timeouts) {
    this.client = new Client(origin, {
      connect: (_options, done) =>
        void connector().then(
          (socket) => {
            this.socket = socket;
            done(null, this.statusLine.watch(keepReadingAfterReset(socket)));
          },
          (error) => done(error, null),
        ),
      headersTimeout: timeouts.firstByte ?? FIRST_BYTE,
      bodyTimeout: timeouts.idle ?? BODY_IDLE,
      maxHeaderSize: LARGEST_HEAD,
      // It never gets a second request at a time. With 1, undici would spend a further turn on every reply.
      pipelining: 2,
    });
  }

  close(): void {
    // Not from within the client's own callback.
    queueMicrotask(() => this.client.destroy(() => {}));
  }
}

/** HTTP/1.1 and WebSockets. Idle connections wait on a stack: undici's Pool searches through all, open streams too. */
export class HttpTransport implements Transport {
  private readonly idle: Connection[] = [];
  private closed = false;

  constructor(
    private readonly origin: string,
    private readonly connector: Connector,
    private readonly timeouts: Timeouts,
  ) {}

  send(attempt: Attempt): Promise<void> {
    const { exchange, path, host, headers, body } = attempt;
    const connection = this.takeIdle() ?? new Connection(this.origin, this.connector, this.timeouts);
    headers.push('host', host);
    connection.statusLine.expectHead();
    return new Promise((resolve, reject) => {
      const relay = new Relay(attempt, connection, this.timeouts, (reusable, error) => {
        if (reusable && !this.closed && this.idle.length < MOST_IDLE_CONNECTIONS) this.idle.push(connection);
        else connection.close();
        // If the newest connection was dead, so are the older ones, and the one retry must not be spent on them.
        if (error instanceof UpstreamFailure && !error.timedOut && !exchange.reply.status) this.closeIdle();
        if (error) reject(error);
        else resolve();
      });
      const upgrade = exchange.isWebSocket ? 'websocket' : undefined;
      // undici takes an async iterable, though its types do not say so.
      const source = body?.read() as Dispatcher.DispatchOptions['body'];
      connection.client.dispatch({ method: exchange.method, path, headers, body: source, upgrade }, relay);
    });
  }

  close(): void {
    this.closed = true;
    this.closeIdle();
  }

  private takeIdle(): Connection | undefined {
    for (let connection = this.idle.pop(); connection; connection = this.idle.pop()) {
      if (connection.retiresAt > performance.now()) return connection;
      connection.close();
    }
    return undefined;
  }

  private closeIdle(): void {
    for (const connection of this.idle.splice(0)) connection.close();
  }
}
