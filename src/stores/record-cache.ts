import { LRUCache } from 'lru-cache';
import type { StoredRecord } from './store.js';

/** The longest that another node's write can go unnoticed. */
export const TRUSTED_FOR = 500;
const CACHE_BYTES = 64 * 2 ** 20;

interface Entry {
  readonly askedAt: number;
  readonly result: StoredRecord | Promise<StoredRecord | undefined>;
  /** Asked again later, the server still held just this. A first read may have come from a replica that lagged. */
  readonly isConfirmed?: boolean;
}

/** Asks the server. It may give `known` back if the server says that it still holds just that. */
export type ReadRecord = (key: string, known?: StoredRecord) => Promise<StoredRecord | undefined>;

/** Saves the round trip for a record that was just read, and the transfer for one that has not changed. */
export class RecordCache {
  private readonly entries = new LRUCache<string, Entry>({ maxSize: CACHE_BYTES });

  constructor(private readonly read: ReadRecord) {}

  get(key: string, options?: { readonly fresh: true }): Entry['result'] {
    if (options) {
      this.forget(key);
      return this.read(key);
    }
    const askedAt = performance.now();
    const known = this.entries.get(key);
    const held = known?.result;
    const isRecent = known && askedAt - known.askedAt < TRUSTED_FOR;
    // A read that is under way may have been answered before the record was made.
    if (held instanceof Promise && isRecent) return held.then((record) => record ?? this.read(key));
    const live = held && !(held instanceof Promise) && held.expiresAt > Date.now() ? held : undefined;
    if (live && (isRecent || (known?.isConfirmed && this.isVouchedFor(known.askedAt, askedAt)))) return live;

    const result = this.read(key, live);
    const entry: Entry = { askedAt, result };
    this.entries.set(key, entry, { size: 1024 });
    const settle = (record?: StoredRecord): void => {
      // If the key was forgotten meanwhile, this reply may be out of date and is not kept.
      if (this.entries.peek(key) !== entry) return;
      if (record)
        this.entries.set(
          key,
          { askedAt, result: record, isConfirmed: record === live },
          { size: record.value.length + 1 },
        );
      else this.forget(key);
    };
    result.then(settle, () => settle());
    return result;
  }

  forget(key: string): void {
    this.entries.delete(key);
  }

  clear(): void {
    this.entries.clear();
  }

  /** Whether an older record needs no question, since any change of it would have been heard of. */
  protected isVouchedFor(_askedAt: number, _now: number): boolean {
    return false;
  }
}
