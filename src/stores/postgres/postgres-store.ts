import type { PostgresTarget } from '../../config/resolve/read-postgres-url.js';
import { waitAtMost } from '../../http/deadline.js';
import type { Log } from '../../telemetry/log.js';
import { RecordCache } from '../record-cache.js';
import type { KeyPage, Store, StoredRecord, Tagging } from '../store.js';
import { batched } from './postgres-batch.js';
import { PostgresConnection, type Statements } from './postgres-connection.js';
import { fromName, toName } from './postgres-literals.js';
import { type Extension, type Question, statementsFor } from './postgres-statements.js';
import { ensureTables, tablesOf } from './postgres-tables.js';
import { PostgresUpkeep } from './postgres-upkeep.js';

const FIRST_CONNECTION_WAIT = 3000;
const SWEEP_ROWS = 1000;

/** All but `place` is null for a record that is gone. */
interface Changed {
  readonly place: string;
  readonly value: Buffer | null;
  readonly expires_at: string;
  readonly fingerprint: string;
}

/** PostgreSQL, directly or behind a transaction pooler. */
export class PostgresStore implements Store {
  readonly shared = true;
  private readonly connection: PostgresConnection;
  private readonly statements: ReturnType<typeof statementsFor>;
  private readonly upkeep: PostgresUpkeep;
  private readonly cache = new RecordCache((key, known) => this.read(key, known));
  private readonly fingerprints = new WeakMap<StoredRecord, string>();

  private readonly findChange = batched<Question, Changed>(async (take) => {
    const byPlace: Changed[] = [];
    for (const row of await this.run<Changed>('read', () => this.statements.read(take())))
      byPlace[Number(row.place)] = row;
    return byPlace;
  });

  /** After a quiet minute every active session is extended at once, which would crowd out sign-ins and logouts. */
  private readonly extendTogether = batched<Extension, unknown>((take) =>
    this.run('write', () => this.statements.extend(take())),
  );

  private constructor(target: PostgresTarget, ca: string | undefined, log: Log) {
    const tables = tablesOf(target.prefix);
    this.connection = new PostgresConnection(target, ca);
    this.statements = statementsFor(tables);
    const probe = (): Promise<void> => ensureTables(this.connection, tables);
    const sweep = async (): Promise<boolean> =>
      (await this.run('write', this.statements.sweep(SWEEP_ROWS))).length === SWEEP_ROWS;
    this.upkeep = new PostgresUpkeep({ probe, sweep }, log);
  }

  /** Resolves even if PostgreSQL is down: public routes work without it. */
  static async open(target: PostgresTarget, ca: string | undefined, log: Log): Promise<PostgresStore> {
    const store = new PostgresStore(target, ca, log);
    await waitAtMost(store.upkeep.firstProbe, FIRST_CONNECTION_WAIT);
    return store;
  }

  get(key: string, options?: { readonly fresh: true }): StoredRecord | Promise<StoredRecord | undefined> {
    return this.cache.get(key, options);
  }

  async create(key: string, record: StoredRecord, tagging?: Tagging): Promise<boolean> {
    const tags = tagging?.tags.map(toName) ?? [];
    return (await this.write(key, (name) => this.statements.create(name, record, tags))).length > 0;
  }

  async replace(key: string, expected: Buffer, value: Buffer): Promise<boolean> {
    return (await this.write(key, (name) => this.statements.replace(name, expected, value))).length > 0;
  }

  async extend(key: string, expiresAt: number): Promise<void> {
    await this.extendTogether({ name: toName(key), expiresAt }).finally(() => this.cache.forget(key));
  }

  async remove(key: string, expected?: Buffer): Promise<Buffer | undefined> {
    return (await this.write<{ value: Buffer }>(key, (name) => this.statements.remove(name, expected)))[0]?.value;
  }

  async list(tag: string, page: { readonly cursor?: string; readonly limit: number }): Promise<KeyPage> {
    const { cursor = '', limit } = page;
    const rows = await this.run<{ key: string }>('read', this.statements.list(toName(tag), toName(cursor), limit + 1));
    const keys = rows.slice(0, limit).map(({ key }) => fromName(key));
    return { keys, cursor: rows.length > limit ? keys.at(-1) : undefined };
  }

  async missing(keys: readonly string[]): Promise<string[]> {
    const rows = await this.run<{ place: string }>('read', this.statements.missing(keys.map(toName)));
    const gone = rows.map(({ place }) => keys[Number(place)] as string);
    // A stream that is cut for this must not be able to open again from the cache.
    for (const key of gone) this.cache.forget(key);
    return gone;
  }

  async ping(): Promise<void> {
    await this.run('read', 'SELECT');
  }

  async close(): Promise<void> {
    this.upkeep.stop();
    this.connection.close();
  }

  private async read(key: string, known?: StoredRecord): Promise<StoredRecord | undefined> {
    const fingerprint = (known && this.fingerprints.get(known)) ?? '';
    const change = await this.findChange({ name: toName(key), fingerprint });
    const record = change ? this.recordOf(change) : known;
    return record && record.expiresAt > Date.now() ? record : undefined;
  }

  private recordOf({ value, expires_at, fingerprint }: Changed): StoredRecord | undefined {
    if (!value) return undefined;
    // A copy, since a slice of Node's shared pool in the cache would keep a whole slab alive.
    const record = { value: Buffer.alloc(value.length, value), expiresAt: Number(expires_at) };
    this.fingerprints.set(record, fingerprint);
    return record;
  }

  private write<Row>(key: string, statements: (name: string) => string): Promise<Row[]> {
    const name = toName(key);
    return this.run<Row>('write', () => statements(name)).finally(() => this.cache.forget(key));
  }

  private async run<Row>(kind: 'read' | 'write', statements: Statements): Promise<Row[]> {
    if (this.upkeep.outage) throw new Error(`PostgreSQL cannot be used: ${this.upkeep.outage}`);
    try {
      return await this.connection.run<Row>(kind, statements);
    } catch (error) {
      this.upkeep.noteFailure();
      throw error;
    }
  }
}
