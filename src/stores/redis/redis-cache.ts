import { ReplyError } from 'ioredis';
import { LRUCache } from 'lru-cache';
import type { StoredRecord } from '../store.js';
import type { Connection } from './redis-connection.js';

/** The longest that a lost message can go unnoticed. */
const TRUSTED_FOR = 500;
const CACHE_BYTES = 64 * 2 ** 20;

interface Entry {
  readonly askedAt: number;
  readonly result: StoredRecord | Promise<StoredRecord | undefined>;
}

interface Source {
  readonly read: (key: string) => Promise<StoredRecord | undefined>;
  /** True only if Redis says that it still holds what `read` gave. */
  readonly isCurrent: (key: string, record: StoredRecord) => Promise<boolean>;
  /** Redis refused the subscription, so nothing is cached. */
  readonly onRefused: (error: unknown) => void;
}

/**
 * Saves the round trip for a record that was just read, and the transfer for one that has not changed.
 * Every writer announces the key that it changed.
 */
export class RedisCache {
  private readonly entries = new LRUCache<string, Entry>({ maxSize: CACHE_BYTES });
  private subscribed = false;

  constructor(
    subscriber: Connection,
    channel: string,
    private readonly source: Source,
  ) {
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

  get(key: string): Entry['result'] {
    if (!this.subscribed) return this.source.read(key);
    const askedAt = performance.now();
    const known = this.entries.get(key);
    const usable = known && (known.result instanceof Promise || known.result.expiresAt > Date.now());
    if (usable && askedAt - known.askedAt < TRUSTED_FOR) return known.result;

    const result = this.renew(key, usable ? known.result : undefined);
    const entry: Entry = { askedAt, result };
    this.entries.set(key, entry, { size: 1024 });
    const settle = (record?: StoredRecord): void => {
      // If a change was announced meanwhile, the entry is gone and this reply is not kept.
      if (this.entries.peek(key) !== entry) return;
      if (record) this.entries.set(key, { askedAt, result: record }, { size: record.value.length + 1 });
      else this.forget(key);
    };
    result.then(settle, () => settle());
    return result;
  }

  forget(key: string): void {
    this.entries.delete(key);
  }

  private renew(key: string, old: Entry['result'] | undefined): Promise<StoredRecord | undefined> {
    const { isCurrent, read } = this.source;
    if (!old || old instanceof Promise) return read(key);
    return isCurrent(key, old).then((isUnchanged) => (isUnchanged && old.expiresAt > Date.now() ? old : read(key)));
  }

  private reset(subscribed: boolean): void {
    this.subscribed = subscribed;
    this.entries.clear();
  }
}
