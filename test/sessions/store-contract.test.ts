import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { pollUntil } from '../support/poll.js';
import { describeWith } from '../support/programs.js';
import { startCluster, startRedis, startSentinel } from '../support/redis.js';
import {
  answering,
  fresh,
  keepsTheContract,
  newKey,
  open,
  passing,
  record,
  tagged,
  times,
} from '../support/store-contract.js';
import { tempFolder } from '../support/temp.js';

const PASSWORD = 'p@ss:w/rd that must not leak';
const LOGIN = `:${encodeURIComponent(PASSWORD)}@`;

describe.concurrent('every store', () => {
  describe('the embedded store', () => keepsTheContract(() => ({ store: join(tempFolder(), 'store') })));

  describeWith('redis-server', 'Redis', () => {
    let redis: Awaited<ReturnType<typeof startRedis>>;
    const nodes = keepsTheContract(async () => {
      redis = await startRedis();
      return { store: `${redis.url}/2?prefix=shop:` };
    });

    it('keeps to the database and prefix of its URL, and gives every key an end', async () => {
      const store = await answering(await open({ store: `${redis.url}/3?prefix=blog:` }));
      const key = newKey();
      await store.create(key, record(), tagged('all'));
      expect(await nodes[0].get(key)).toBeUndefined();
      expect(await redis.command('INFO', 'keyspace')).toContain('db3:keys=2,expires=2');
      expect(await redis.command('EVAL', "redis.call('SELECT', 3) return #redis.call('KEYS', 'blog:*')", 0)).toBe(2);
    });

    it('uses no other database in place of one that does not exist', async () => {
      const store = await open({ store: `${redis.url}/99` });
      await passing(Date.now() + 300);
      await expect(store.create(newKey(), record())).rejects.toMatchObject({
        extras: { reason: expect.stringContaining('DB index') },
      });
    });

    it('warns of a server that would evict sessions', async ({ expect }) => {
      const own = await startRedis({ settings: ['maxmemory 100mb', 'maxmemory-policy volatile-lru'] });
      const [evicting, keeping] = [[], []];
      await answering(await open({ store: redis.url }, keeping));
      await open({ store: own.url }, evicting);
      await expect.poll(() => evicting).toMatchObject([{ msg: expect.stringContaining('noeviction') }]);
      expect(keeping).toEqual([]);
    });
  });

  describeWith(['redis-server', 'openssl'], 'Redis with TLS and a password', () => {
    let redis: Awaited<ReturnType<typeof startRedis>>;
    keepsTheContract(async () => {
      redis = await startRedis({ tls: true, password: PASSWORD });
      return { store: redis.url, ca: redis.ca.certFile };
    });

    it.each([
      ['an unknown authority', () => ({ store: redis.url }), /certificate/],
      ['a wrong password', () => ({ store: redis.url.replace('leak', 'leak2'), ca: redis.ca.certFile }), /WRONGPASS/],
    ])('fails on %s, and says so once and without the password', async (_name, session, cause) => {
      const logs = [];
      const store = await open(session(), logs);
      await pollUntil('the log', () => logs[0]);
      await passing(Date.now() + 300);
      expect(logs).toMatchObject([{ reason: expect.stringMatching(cause) }]);
      await expect(fresh(store, newKey())).rejects.toMatchObject({ code: 'store_unavailable' });
      expect(JSON.stringify(logs)).not.toContain('leak');
    });
  });

  describeWith('redis-server', 'Sentinel', () => {
    let servers: Awaited<ReturnType<typeof startSentinel>>;
    const nodes = keepsTheContract(async () => {
      servers = await startSentinel({ password: PASSWORD });
      return { store: `redis+sentinel://${LOGIN}127.0.0.1:${servers.sentinel.port}/${servers.name}` };
    });

    it('follows a failover, and meanwhile never takes a record for absent', { concurrent: false }, async () => {
      const [kept, ended, first] = [newKey(), newKey(), record()];
      await Promise.all([nodes[0].create(kept, first, tagged('failover')), nodes[0].create(ended, first)]);
      await nodes[1].remove(ended);
      const seen = new Set();
      const look = () => fresh(nodes[1], kept).then(Boolean, (error) => error.code);
      const looking = setInterval(async () => seen.add(await look()), 20);
      await servers.failover();
      await Promise.all(nodes.map(answering));
      clearInterval(looking);

      expect(seen.add(await look())).toEqual(new Set([true, 'store_unavailable']));
      expect(await nodes[0].get(ended)).toBeUndefined();
      expect((await nodes[0].list('failover', { limit: 10 })).keys).toEqual([kept]);
      expect(await nodes[1].remove(kept)).toEqual(first.value);
    });
  });

  describeWith('redis-server', 'Cluster', () => {
    let cluster: Awaited<ReturnType<typeof startCluster>>;
    const nodes = keepsTheContract(async () => {
      cluster = await startCluster({ password: PASSWORD });
      return { store: `redis+cluster://${LOGIN}127.0.0.1:${cluster.nodes[0].port}` };
    });

    it('spreads records, and takes none on a dead node for absent', { concurrent: false }, async () => {
      const keys = await times(60, newKey);
      await Promise.all(keys.map((key) => nodes[0].create(key, record())));
      for (const node of cluster.nodes) expect(await node.command('DBSIZE')).toBeGreaterThan(0);
      await cluster.nodes[2].stop();
      const found = await Promise.all(keys.map((key) => fresh(nodes[1], key).then(Boolean, (error) => error.code)));
      expect(new Set(found)).toEqual(new Set([true, 'store_unavailable']));
      await expect(nodes[1].missing(keys)).rejects.toMatchObject({ code: 'store_unavailable' });
    });
  });
});
