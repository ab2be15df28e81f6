import { once } from 'node:events';
import type { RedisTarget } from '../../config/resolve/resolve-session.js';
import { waitAtMost } from '../../http/deadline.js';
import type { Log } from '../../telemetry/log.js';
import type { KeyPage, Store, StoredRecord, Tagging } from '../store.js';
import { RedisCache } from './redis-cache.js';
import { confirmTogether } from './redis-confirm.js';
import { type Connection, connect } from './redis-connection.js';
import { RedisFailures, redisReason } from './redis-failures.js';
import { FIND_CHANGED, SCRIPTS } from './redis-scripts.js';
import { Shortcut } from './redis-shortcut.js';

type Argument = string | number | Buffer;

const FIRST_CONNECTION_WAIT = 2000;

const sortable = (time: number): string => String(Math.ceil(time)).padStart(15, '0');

/** Where changes are announced. Channels are common to all databases of a server. */
export const channelOf = ({ prefix, db }: RedisTarget): string => `${prefix}changed:${db}`;

/** Redis or Valkey: one server, Sentinel or Cluster. */
export class RedisStore implements Store {
  readonly shared = true;
  private readonly redis: Connection;
  private readonly subscriber: Connection;
  private readonly cache: RedisCache;
  private readonly prefix: string;
  private readonly channel: string;
  /** Of the records that were read. One changes with the value and with the expiry. */
  private readonly fingerprints = new WeakMap<StoredRecord, string>();
  private readonly confirm = confirmTogether((keys, fingerprints) => this.findChanged(keys, fingerprints));
  private readonly existsTogether = new Shortcut();
  private readonly failures: RedisFailures;

  private constructor(target: RedisTarget, ca: string | undefined, log: Log) {
    this.prefix = target.prefix;
    this.channel = channelOf(target);
    this.redis = connect(target, ca);
    this.subscriber = connect(target, ca, 2);
    this.cache = new RedisCache({
      redis: this.redis,
      subscriber: this.subscriber,
      prefix: this.prefix,
      channel: this.channel,
      read: (key, known) => (known ? this.renew(key, known) : this.read(key)),
      onRefused: (error) =>
        log.warn(
          { reason: redisReason(error) },
          'Redis refuses SUBSCRIBE, so every call reads its session from Redis; run coatcheck check',
        ),
    });
    this.redis.defineCommand('coatcheck_changed', { lua: FIND_CHANGED });
    for (const [name, lua] of Object.entries(SCRIPTS))
      this.redis.defineCommand(`coatcheck_${name}`, { numberOfKeys: 1, lua });
    this.failures = new RedisFailures(this.redis, log);
    this.redis.on('error', (error: Error & { command?: { name: string } }) => {
      // ioredis would go on in database 0.
      if (error.command?.name === 'select') this.redis.disconnect(true);
    });
    this.redis.on('ready', () => {
      // Hosted servers may not allow INFO.
      this.warnOfEviction(log).catch(() => {});
    });
  }

  /** Resolves even if Redis is down: public routes work without it. */
  static async open(target: RedisTarget, ca: string | undefined, log: Log): Promise<RedisStore> {
    const store = new RedisStore(target, ca, log);
    await waitAtMost(once(store.redis, 'ready'), FIRST_CONNECTION_WAIT);
    return store;
  }

  get(key: string, options?: { readonly fresh: true }): StoredRecord | Promise<StoredRecord | undefined> {
    return this.cache.get(key, options);
  }

  async create(key: string, { value, expiresAt }: StoredRecord, tagging?: Tagging): Promise<boolean> {
    const { tags = [], until = 0 } = tagging ?? {};
    const now = Date.now();
    // Tags first: a session that cannot be found by its user could not be ended.
    const member = [`${sortable(until)} ${key}`, sortable(now), Math.max(1, Math.ceil(until - now))];
    await Promise.all(tags.map((tag) => this.run('tag', `t:${tag}`, ...member)));
    return (await this.run('create', key, value, Math.ceil(expiresAt), tags.join(' '), sortable(until))) === 1;
  }

  async replace(key: string, expected: Buffer, value: Buffer): Promise<boolean> {
    return (await this.run('replace', key, expected, value)) === 1;
  }

  async extend(key: string, expiresAt: number): Promise<void> {
    await this.run('extend', key, Math.ceil(expiresAt));
  }

  async remove(key: string, expected?: Buffer): Promise<Buffer | undefined> {
    const [value, , tags, until] = ((await this.run('remove', key, ...(expected ? [expected] : []))) ?? []) as Buffer[];
    // Only tidiness: a member that stays is skipped by readers and dropped at its end.
    for (const tag of tags?.toString().match(/\S+/g) ?? []) {
      this.redis.zrem(`${this.prefix}t:${tag}`, `${until} ${key}`).catch(() => {});
    }
    return value;
  }

  async list(tag: string, { cursor, limit }: { readonly cursor?: string; readonly limit: number }): Promise<KeyPage> {
    const start = `(${cursor?.replace('.', ' ') ?? sortable(Date.now())}`;
    const members = await this.ready().zrangebylex(`${this.prefix}t:${tag}`, start, '+', 'LIMIT', 0, limit + 1);
    return {
      keys: members.slice(0, limit).map((member) => member.slice(member.indexOf(' ') + 1)),
      cursor: members.length > limit ? members[limit - 1]?.replace(' ', '.') : undefined,
    };
  }

  async missing(keys: readonly string[]): Promise<string[]> {
    const redis = this.ready();
    const names = keys.map((key) => this.prefix + key);
    // Nearly always all are there, which one command can tell, though not across a Cluster's slots.
    const together = !redis.isCluster && names.length > 0;
    if (together && (await this.existsTogether.attempt(() => redis.exists(names))) === names.length) return [];
    const found = await Promise.all(names.map((name) => redis.exists(name)));
    return keys.filter((_, index) => !found[index]);
  }

  async ping(): Promise<void> {
    await this.ready().ping();
  }

  async close(): Promise<void> {
    this.redis.disconnect();
    this.subscriber.disconnect();
  }

  private async warnOfEviction(log: Log): Promise<void> {
    const info = await this.redis.info('memory');
    if (/^maxmemory:0\b|^maxmemory_policy:noeviction/m.test(info)) return;
    log.warn(
      {},
      'when Redis is full it will drop sessions, and the lists that logout needs; set maxmemory-policy noeviction',
    );
  }

  private ready(): Connection {
    if (this.redis.status === 'ready') return this.redis;
    throw new Error(`no connection to Redis: ${this.failures.reason ?? 'it does not answer'}`);
  }

  private async read(key: string): Promise<StoredRecord | undefined> {
    const [value, expiry, hash] = await this.ready().hmgetBuffer(this.prefix + key, 'v', 'e', 'h');
    const expiresAt = Number(expiry?.toString());
    if (!value || !(expiresAt > Date.now())) return undefined;
    // A copy, since a slice in the cache would keep all that came in the same read from the socket.
    const record = { value: Buffer.alloc(value.length, value), expiresAt };
    if (hash) this.fingerprints.set(record, `${expiry}${hash}`);
    return record;
  }

  private renew(key: string, known: StoredRecord): Promise<StoredRecord | undefined> {
    return this.isCurrent(key, known).then((isSame) =>
      isSame && known.expiresAt > Date.now() ? known : this.read(key),
    );
  }

  private isCurrent(key: string, record: StoredRecord): Promise<boolean> {
    const fingerprint = this.fingerprints.get(record);
    // A script cannot reach across a Cluster's slots.
    return fingerprint && !this.redis.isCluster ? this.confirm(key, fingerprint) : Promise.resolve(false);
  }

  private findChanged(keys: readonly string[], fingerprints: readonly string[]): Promise<number[]> {
    const names = keys.map((key) => this.prefix + key);
    return this.call('changed', names.length, ...names, ...fingerprints) as Promise<number[]>;
  }

  private async run(script: keyof typeof SCRIPTS, key: string, ...values: Argument[]): Promise<unknown> {
    try {
      return await this.call(script, this.prefix + key, Date.now(), this.channel, key, ...values);
    } finally {
      this.cache.forget(key);
    }
  }

  private call(script: string, ...values: Argument[]): Promise<unknown> | undefined {
    const scripts = this.ready() as unknown as Record<string, (...values: Argument[]) => Promise<unknown>>;
    return scripts[`coatcheck_${script}Buffer`]?.(...values);
  }
}
