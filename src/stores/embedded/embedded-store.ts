import { closeSync, mkdirSync, openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Database, open, type RootDatabase } from 'lmdb';
import type { KeyPage, Store, StoredRecord, Tagging } from '../store.js';
import { DATA_FILE, looksSound } from './check-data-file.js';
import { claimReaderLock } from './claim-reader-lock.js';

const SWEEP_EVERY = 10_000;
const SWEEP_BATCH = 500;
const TIME_BYTES = 8;
/**
 * Each commit goes through the list of free pages that lmdb keeps in memory. After many sessions have expired, a list
 * of the default length costs 300 ms a commit. Limiting `maxFreeSpaceToLoad` too would make the file grow without end.
 */
const FREE_SPACE = { maxFreeSpaceToRetain: 2000 };

/** A record is its expiry as a big-endian double, then its value. */
function encode({ value, expiresAt }: StoredRecord): Buffer {
  const bytes = Buffer.allocUnsafe(TIME_BYTES + value.length);
  bytes.writeDoubleBE(expiresAt);
  value.copy(bytes, TIME_BYTES);
  return bytes;
}

function decode(bytes: Buffer | undefined): StoredRecord | undefined {
  if (!bytes || bytes.length < TIME_BYTES) return undefined;
  return { expiresAt: bytes.readDoubleBE(0), value: bytes.subarray(TIME_BYTES) };
}

const live = (record: StoredRecord | undefined): StoredRecord | undefined =>
  record && record.expiresAt > Date.now() ? record : undefined;

function prepareFolder(folder: string): void {
  if (mkdirSync(folder, { recursive: true, mode: 0o700 }))
    writeFileSync(join(folder, '.gitignore'), '*\n', { mode: 0o600 });
  // Made here, since lmdb would make them readable by everyone.
  for (const name of [DATA_FILE, 'lock.mdb']) {
    try {
      closeSync(openSync(join(folder, name), 'wx', 0o600));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    }
  }
  if (!looksSound(join(folder, DATA_FILE)))
    throw new Error('MDB_INVALID: it is cut short, overwritten or no lmdb file');
}

/** lmdb in a folder on a local disk, shared by all processes of one machine. */
export class EmbeddedStore implements Store {
  private readonly root: RootDatabase;
  private readonly records: Database<Buffer, string>;
  /** Orders records by expiry for the sweep, and holds each one's tags. */
  private readonly expiries: Database<readonly string[], [number, string]>;
  private readonly tagged: Database<null, [string, string]>;
  private readonly sweeper: NodeJS.Timeout;
  private closed = false;

  constructor(folder: string) {
    prepareFolder(folder);
    this.root = open({
      ...FREE_SPACE,
      path: folder,
      noSubdir: false,
      maxReaders: 1024,
      // A commit then resolves only when it is on the disk: not even a power cut undoes a logout.
      overlappingSync: false,
      // Such a batch has a promise that nobody can catch, so a full disk would end the process.
      eventTurnBatching: false,
    });
    claimReaderLock(this.root);
    this.records = this.root.openDB('records', { encoding: 'binary' });
    this.expiries = this.root.openDB('expiries', { encoding: 'json' });
    this.tagged = this.root.openDB('tagged', { encoding: 'json' });
    this.sweeper = setInterval(() => this.sweep().catch(() => {}), SWEEP_EVERY).unref();
  }

  get(key: string, options?: { readonly fresh: true }): StoredRecord | undefined {
    const record = options ? undefined : live(this.read(key));
    if (record) return record;
    // The snapshot lags other processes' commits by a timer tick.
    this.root.resetReadTxn();
    return live(this.read(key));
  }

  create(key: string, record: StoredRecord, tagging?: Tagging): Promise<boolean> {
    return this.write(() => {
      const old = this.read(key);
      if (live(old)) return false;
      if (old) this.erase(key, old.expiresAt);
      this.records.put(key, encode(record));
      this.expiries.put([record.expiresAt, key], tagging?.tags ?? []);
      for (const tag of tagging?.tags ?? []) this.tagged.put([tag, key], null);
      return true;
    });
  }

  replace(key: string, expected: Buffer, value: Buffer): Promise<boolean> {
    return this.write(() => {
      const old = live(this.read(key));
      if (!old?.value.equals(expected)) return false;
      this.records.put(key, encode({ value, expiresAt: old.expiresAt }));
      return true;
    });
  }

  extend(key: string, expiresAt: number): Promise<void> {
    return this.write(() => {
      const old = live(this.read(key));
      if (!old || old.expiresAt >= expiresAt) return;
      this.records.put(key, encode({ value: old.value, expiresAt }));
      this.expiries.put([expiresAt, key], this.expiries.get([old.expiresAt, key]) ?? []);
      this.expiries.remove([old.expiresAt, key]);
    });
  }

  remove(key: string, expected?: Buffer): Promise<Buffer | undefined> {
    return this.write(() => {
      const old = live(this.read(key));
      if (!old || (expected && !old.value.equals(expected))) return undefined;
      this.erase(key, old.expiresAt);
      return old.value;
    });
  }

  async list(
    tag: string,
    { cursor = '', limit }: { readonly cursor?: string; readonly limit: number },
  ): Promise<KeyPage> {
    this.root.resetReadTxn();
    const range = this.tagged.getKeys({
      start: [tag, cursor],
      end: [tag, '\x7f'],
      exclusiveStart: true,
      limit: limit + 1,
    });
    const keys = [...range].map(([, key]) => key);
    return keys.length > limit ? { keys: keys.slice(0, limit), cursor: keys[limit - 1] } : { keys };
  }

  async missing(keys: readonly string[]): Promise<string[]> {
    this.root.resetReadTxn();
    // The fast form lends a shared buffer and copies nothing.
    return keys.filter((key) => !live(decode(this.records.getBinaryFast(key))));
  }

  async ping(): Promise<void> {
    this.get('ping');
  }

  /** Deletes expired records, in batches so that other writes get their turn. */
  async sweep(): Promise<void> {
    // A process that was killed while reading would keep freed pages from ever being used again.
    this.root.readerCheck();
    const due = () => [...this.expiries.getKeys({ end: [Date.now(), ''], limit: SWEEP_BATCH })];
    while (!this.closed && due().length > 0) {
      await this.write(() => {
        for (const [expiresAt, key] of due()) this.erase(key, expiresAt);
      });
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.sweeper);
    await this.root.close();
  }

  private read(key: string): StoredRecord | undefined {
    return decode(this.records.getBinary(key));
  }

  private erase(key: string, expiresAt: number): void {
    for (const tag of this.expiries.get([expiresAt, key]) ?? []) this.tagged.remove([tag, key]);
    this.expiries.remove([expiresAt, key]);
    this.records.remove(key);
  }

  private async write<Result>(change: () => Result): Promise<Result> {
    try {
      return await this.root.transaction(change);
    } catch (error) {
      // The cause, such as a full disk, comes in a second promise, which would otherwise end the process.
      await (error as { commitError?: Promise<never> }).commitError;
      throw error;
    }
  }
}
