export interface StoredRecord {
  /** Opaque bytes. */
  readonly value: Buffer;
  /** Epoch milliseconds. From then on the record is absent for every method. */
  readonly expiresAt: number;
}

export interface Tagging {
  readonly tags: readonly string[];
  /** The record is never extended beyond this. */
  readonly until: number;
}

export interface KeyPage {
  /** May name records that are gone. */
  readonly keys: string[];
  /** Present when there may be more. */
  readonly cursor?: string;
}

/**
 * What the gateway needs of a store. Each write is atomic across all nodes and resolves only once it is stored.
 * A store that cannot answer must reject: "absent" signs the user out.
 */
export interface Store {
  /** True if all nodes use one server. Readiness then leaves the store out, or they would all go unready together. */
  readonly shared?: boolean;
  /** May come from a cache no more than 500 ms old, unless `fresh` is set. "Absent" never comes from a cache. */
  get(key: string, options?: { readonly fresh: true }): StoredRecord | undefined | Promise<StoredRecord | undefined>;
  /** False if the key is taken. */
  create(key: string, record: StoredRecord, tagging?: Tagging): Promise<boolean>;
  /** Keeps the expiry and the tags. False if the record is gone or its value is not `expected`. */
  replace(key: string, expected: Buffer, value: Buffer): Promise<boolean>;
  /** Only ever moves the expiry later, and never brings a record back. */
  extend(key: string, expiresAt: number): Promise<void>;
  /** Gives the value that it removed. With `expected`, removes nothing else. */
  remove(key: string, expected?: Buffer): Promise<Buffer | undefined>;
  /** The keys with this tag, in a stable order. */
  list(tag: string, page: { readonly cursor?: string; readonly limit: number }): Promise<KeyPage>;
  /** Which of these keys are absent, from no cache. */
  missing(keys: readonly string[]): Promise<string[]>;
  ping(): Promise<void>;
  close(): Promise<void>;
}
