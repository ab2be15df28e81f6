import { ReplyError } from 'ioredis';
import { type ReadRecord, RecordCache } from '../record-cache.js';
import type { Connection } from './redis-connection.js';
import { Heartbeat } from './redis-heartbeat.js';

const INVALIDATIONS = '__redis__:invalidate';
/** For the few changes that Redis reports late or never, such as by PEXPIRE or SWAPDB. */
const VOUCHED_FOR_AT_MOST = 10_000;

interface Source {
  readonly redis: Connection;
  /** Speaks RESP2, since ioredis drops the invalidations of RESP3. */
  readonly subscriber: Connection;
  readonly prefix: string;
  readonly channel: string;
  readonly read: ReadRecord;
  /** Redis refused the subscription, so nothing is cached. */
  readonly onRefused: (error: unknown) => void;
}

function unlessRefused(error: unknown): false {
  if (error instanceof ReplyError) return false;
  throw error;
}

/**
 * Every gateway announces the key that it changed, and records are cached only while those announcements are heard. Where
 * Redis itself reports each change, whoever made it, a record needs no question for as long as the heartbeat comes back.
 */
export class RedisCache extends RecordCache {
  private hears: 'nothing' | 'gateways' | 'every change' = 'nothing';
  private readonly heartbeat: Heartbeat;

  constructor(private readonly source: Source) {
    super(source.read);
    const { redis, subscriber, channel } = source;
    this.heartbeat = new Heartbeat((token) => redis.publish(channel, token));
    subscriber.on('messageBuffer', (from: Buffer, message: Buffer | Buffer[] | null) => {
      if (from.toString() === INVALIDATIONS) return this.invalidate(message);
      this.heartbeat.hear(String(message));
      this.forget(String(message));
    });
    subscriber.on('ready', () =>
      this.subscribe().catch((error) => {
        this.reset('nothing');
        if (error instanceof ReplyError) source.onRefused(error);
        // No answer in time: only a new connection would subscribe again.
        else if (subscriber.status === 'ready') subscriber.disconnect(true);
      }),
    );
    // A Cluster loses its subscription with one node, and says so only with "-node".
    subscriber.on('close', () => this.reset('nothing')).on('-node', () => this.reset(this.hears));
    subscriber.on('error', () => {});
    // The next connection may lead to another server.
    redis.on('close', () => this.reset(this.hears));
  }

  override get(key: string, options?: { readonly fresh: true }): ReturnType<RecordCache['get']> {
    return super.get(key, this.hears === 'nothing' ? { fresh: true } : options);
  }

  protected override isVouchedFor(askedAt: number, now: number): boolean {
    return this.hears === 'every change' && this.heartbeat.isUpToDate(now) && now - askedAt < VOUCHED_FOR_AT_MOST;
  }

  private async subscribe(): Promise<void> {
    const { subscriber, channel } = this.source;
    // A Cluster's nodes each report only their own keys.
    const isTracking = !subscriber.isCluster && (await this.track().catch(unlessRefused));
    await subscriber.subscribe(channel);
    this.reset(isTracking ? 'every change' : 'gateways');
  }

  private async track(): Promise<true> {
    const { subscriber, prefix } = this.source;
    const id = await subscriber.client('ID');
    await subscriber.call('CLIENT', 'TRACKING', 'ON', 'REDIRECT', id, 'BCAST', 'PREFIX', prefix);
    await subscriber.subscribe(INVALIDATIONS);
    return true;
  }

  /** A flush names no keys. */
  private invalidate(names: Buffer | Buffer[] | null): void {
    if (!Array.isArray(names)) this.clear();
    else for (const name of names) this.forget(name.toString().slice(this.source.prefix.length));
  }

  private reset(hears: typeof this.hears): void {
    this.hears = hears;
    this.heartbeat.reset();
    this.clear();
  }
}
