import { ReplyError } from 'ioredis';
import { type ReadRecord, RecordCache } from '../record-cache.js';
import type { Connection } from './redis-connection.js';

interface Source {
  readonly read: ReadRecord;
  /** Redis refused the subscription, so nothing is cached. */
  readonly onRefused: (error: unknown) => void;
}

/** Every writer announces the key that it changed. Records are cached only while those announcements are heard. */
export class RedisCache extends RecordCache {
  private subscribed = false;

  constructor(subscriber: Connection, channel: string, source: Source) {
    super(source.read);
    subscriber.on('message', (_channel: string, key: string) => this.forget(key));
    subscriber.on('ready', () =>
      subscriber.subscribe(channel).then(
        () => this.reset(true),
        (error) => {
          this.reset(false);
          if (error instanceof ReplyError) source.onRefused(error);
        },
      ),
    );
    // A Cluster loses its subscription with one node, and says so only with "-node".
    subscriber.on('close', () => this.reset(false)).on('-node', () => this.reset(this.subscribed));
    subscriber.on('error', () => {});
  }

  override get(key: string, options?: { readonly fresh: true }): ReturnType<RecordCache['get']> {
    return super.get(key, this.subscribed ? options : { fresh: true });
  }

  private reset(subscribed: boolean): void {
    this.subscribed = subscribed;
    this.clear();
  }
}
