import { type ClientHttp2Session, connect } from 'node:http2';
import { grpcFlavour } from '../http/fetch-metadata.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { type Attempt, type Timeouts, type Transport, UpstreamFailure } from './attempt.js';
import { type Connector, ConnectTimeout, REUSED_FOR } from './connector.js';
import { GrpcCall } from './grpc-call.js';

const STREAMS_PER_CONNECTION = 500;
/** Servers drop a connection that resets many streams (nghttp2 at 1000), and with it every other client's calls. */
const RESETS_PER_CONNECTION = 200;
const CONNECTION_WINDOW = 4 * 2 ** 20;
const IDLE_FOR = 5 * 60_000;

interface Channel {
  readonly session: ClientHttp2Session;
  readonly retiresAt: number;
  open: number;
  resets: number;
}

function hasRoom({ session, open }: Channel): boolean {
  if (session.closed || session.destroyed) return false;
  return open < Math.min(session.remoteSettings.maxConcurrentStreams ?? Infinity, STREAMS_PER_CONNECTION);
}

/** gRPC over HTTP/2. A further connection is opened when the server's limit on streams is reached. */
export class GrpcTransport implements Transport {
  private readonly channels = new Set<Channel>();
  private opening?: Promise<void>;
  private closed = false;

  constructor(
    private readonly origin: string,
    private readonly connector: Connector,
    private readonly timeouts: Timeouts,
  ) {}

  async send(attempt: Attempt): Promise<void> {
    const { exchange } = attempt;
    const flavour = grpcFlavour(exchange);
    if (!flavour || exchange.method !== 'POST' || (flavour === 'grpc' && !exchange.isHttp2)) {
      throw new Refusal(
        'bad_request',
        'This route takes gRPC over HTTP/2, or gRPC-Web: a POST of application/grpc or application/grpc-web.',
      );
    }
    const channel = await this.reserve();
    try {
      if (exchange.lifetime.interruption) throw exchange.lifetime.interruption;
      await new Promise<void>((resolve, reject) => {
        new GrpcCall(channel.session, attempt, flavour, this.timeouts, (error, wasReset) => {
          if (wasReset && ++channel.resets >= RESETS_PER_CONNECTION) this.channels.delete(channel);
          if (error) reject(error);
          else resolve();
        });
      });
    } finally {
      channel.open--;
      if (this.closed || !this.channels.has(channel)) this.retire(channel);
    }
  }

  close(): void {
    this.closed = true;
    for (const channel of this.channels) this.retire(channel);
  }

  /** A call beyond the server's limit would queue behind streams that may never end. */
  private async reserve(): Promise<Channel> {
    for (;;) {
      for (const old of this.channels) if (old.retiresAt <= performance.now()) this.retire(old);
      const channel = [...this.channels].find(hasRoom);
      if (channel) {
        channel.open++;
        return channel;
      }
      this.opening ??= this.openChannel().finally(() => {
        this.opening = undefined;
      });
      await this.opening;
    }
  }

  /** It takes no more calls, and closes after its last. */
  private retire(channel: Channel): void {
    this.channels.delete(channel);
    if (channel.open === 0) channel.session.destroy();
  }

  private async openChannel(): Promise<void> {
    const session = await this.openSession().catch((error) => {
      throw new UpstreamFailure(reasonOf(error), false, error instanceof ConnectTimeout);
    });
    const channel = { session, retiresAt: performance.now() + REUSED_FOR, open: 0, resets: 0 };
    if (!hasRoom(channel)) {
      session.destroy();
      throw new UpstreamFailure('a new connection takes no calls', false);
    }
    const retire = (): void => this.retire(channel);
    session.on('goaway', retire).on('close', retire);
    session.setTimeout(IDLE_FOR);
    session.on('timeout', () => channel.open === 0 && retire());
    this.channels.add(channel);
  }

  /** Ready only once the server has spoken HTTP/2, so that a failure up to then is known to be harmless. */
  private async openSession(): Promise<ClientHttp2Session> {
    const socket = await this.connector();
    const session = connect(this.origin, {
      createConnection: () => socket,
      maxSessionMemory: 128,
      // Nobody listens to a pushed stream, so its reset would end the process.
      settings: { enablePush: false },
    });
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => fail(new ConnectTimeout('no HTTP/2 settings came')), this.timeouts.connect);
      function fail(error: Error): void {
        clearTimeout(timer);
        reject(error);
        socket.destroy();
      }
      const broke = (error: Error): void => fail(new Error(`no HTTP/2 connection: ${reasonOf(error)}`));
      // A session reports its socket's error only after a clean close, which may never come.
      socket.on('error', broke);
      session.on('error', broke);
      session.once('close', () => fail(new Error('the connection was closed before the server spoke HTTP/2')));
      session.once('remoteSettings', () => {
        clearTimeout(timer);
        if (!session.destroyed) session.setLocalWindowSize(CONNECTION_WINDOW);
        resolve(session);
      });
    });
  }
}
