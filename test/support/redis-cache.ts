import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, it } from 'vitest';
import { atEnd } from './gateway.js';
import { pollUntil } from './poll.js';
import { startRedis } from './redis.js';
import { answering, newKey, open, passing, record } from './store-contract.js';

const UNTRACKED = '-client|tracking';

/** Stands between a store and Redis, as the network does. */
async function startRelay(port) {
  const links = [];
  const server = createServer((client) => {
    const link = { client, server: connect(relay.target, '127.0.0.1'), subscribes: false };
    links.push(link);
    for (const socket of [client, link.server]) socket.on('error', () => {});
    client.on('data', (bytes) => (link.subscribes ||= bytes.includes('subscribe')));
    client.pipe(link.server).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => server.close());
  const relay = {
    target: port,
    url: `redis://127.0.0.1:${server.address().port}`,
    subscriber: () => links.findLast((link) => link.subscribes),
    reader: () => links.findLast((link) => !link.subscribes),
  };
  return relay;
}

/** A server of its own, and a store that has this many records in its cache. `rules` take rights away. */
async function withCached(program, count, rules = '') {
  const own = await startRedis({ program, settings: [`user default on nopass ~* &* +@all ${rules}`] });
  const relay = await startRelay(own.port);
  const store = await answering(await open({ store: relay.url }));
  const subscribers = async () => (await own.command('PUBSUB', 'NUMSUB', 'coatcheck:changed:0'))[1];
  await pollUntil('the subscription', subscribers);
  const [keys, stored] = [Array.from({ length: count }, newKey), record()];
  await Promise.all(keys.map((key) => store.create(key, stored)));
  const read = (key) => Promise.resolve(store.get(key)).catch(() => 'fails');
  const readAll = () => Promise.all(keys.map(read));
  // A cached record comes without a promise.
  const isCached = (key) => {
    const result = store.get(key);
    result.catch?.(() => {});
    return Boolean(result.value);
  };
  await pollUntil('the cache', () => readAll().then(() => keys.every(isCached)));
  return { own, relay, store, keys, stored, read, readAll, isCached };
}

/** Reads other records all the while, and leaves `key` to the test. */
async function withLoad(program, onTestFinished, rules?) {
  const { keys, ...setting } = await withCached(program, 200, rules);
  const [key, ...others] = keys;
  let turn = 0;
  const load = setInterval(() => {
    for (let count = 0; count < 50; count++) setting.read(others[turn++ % others.length]);
  }, 20);
  onTestFinished(() => clearInterval(load));
  /** Only a record that Redis has confirmed once can be. */
  async function isServedUnasked() {
    for (let reads = 0; reads < 2; reads++) {
      await setting.read(key);
      await passing(Date.now() + 600);
    }
    return setting.isCached(key);
  }
  return { ...setting, key, isServedUnasked };
}

/** The tests of the Redis store's cache, for Redis or a fork of it. */
export function keepsItsCacheCurrent(program: string) {
  describe.concurrent('with few calls', () => {
    it('trusts its cache for only half a second when a change is not announced', async () => {
      const { own, keys, readAll } = await withCached(program, 1, UNTRACKED);
      await own.command('DEL', `coatcheck:${keys[0]}`);
      await passing(Date.now() + 500);
      expect(await readAll()).toEqual([undefined]);
    });

    it.each([
      ['writes are paused', ['CLIENT', 'PAUSE', '10000', 'WRITE']],
      ['Redis is full', ['CONFIG', 'SET', 'maxmemory', '1']],
      ['Redis refuses the script that confirms them', ['ACL', 'SETUSER', 'default', '-eval', '-evalsha']],
    ])('still serves records that have aged in its cache while %s', async (_name, command) => {
      const { own, stored, readAll } = await withCached(program, 2);
      await own.command(...command);
      await passing(Date.now() + 500);
      expect(await readAll()).toEqual([stored, stored]);
    });

    it('confirms old cached records together, and reads again only those that changed unannounced', async () => {
      const { own, keys, stored, readAll } = await withCached(program, 250, UNTRACKED);
      const before = await readAll();

      const other = Buffer.alloc(stored.value.length, 'x');
      const unheard = await answering(await open({ store: own.url }));
      // The scripts ignore a refused announcement.
      await own.command('ACL', 'SETUSER', 'default', '-publish');
      await own.command('DEL', `coatcheck:${keys[0]}`);
      await unheard.replace(keys[99], stored.value, other);
      await unheard.extend(keys[100], stored.expiresAt + 1000);
      await own.command('SET', `coatcheck:${keys[249]}`, 'of another type');
      expect(await own.command('INFO', 'commandstats')).not.toMatch(/cmdstat_publish:calls=[1-9]/);
      await own.command('CONFIG', 'RESETSTAT');
      await passing(Date.now() + 500);
      const after = await readAll();
      expect(after.flatMap((now, index) => (now === before[index] ? [] : [[index, now]]))).toMatchObject([
        [0, undefined],
        [99, { value: other }],
        [100, { expiresAt: stored.expiresAt + 1000 }],
        [249, 'fails'],
      ]);
      const scripts = (await own.command('INFO', 'commandstats')).match(/(?<=^cmdstat_eval\w*:calls=)\d+/gm);
      expect(scripts.reduce((sum, calls) => sum + Number(calls), 0)).toBe(3);
    });
  });

  describe.concurrent('under load', () => {
    const remove = ({ own, key }) => own.command('DEL', `coatcheck:${key}`);

    it.for([
      ['it is deleted by hand', remove],
      ['the database is flushed', ({ own }) => own.command('FLUSHDB')],
      [
        'it is deleted while the subscriber hears nothing',
        (setting) => {
          setting.relay.subscriber().server.unpipe();
          return remove(setting);
        },
      ],
      [
        'it is deleted while the subscriber reconnects',
        (setting) => {
          setting.relay.subscriber().client.destroy();
          return remove(setting);
        },
      ],
    ])('serves an old record without a question, but not after %s', async ([, change], { onTestFinished }) => {
      const setting = await withLoad(program, onTestFinished);
      await pollUntil('the heartbeat', setting.isServedUnasked);
      await change(setting);
      await passing(Date.now() + 500);
      expect(await setting.read(setting.key)).toBeUndefined();
    });

    it('asks once more about a record that it has only read, as a lagging replica may have answered', async ({
      onTestFinished,
    }) => {
      const { store, stored, read, isCached, isServedUnasked } = await withLoad(program, onTestFinished);
      await pollUntil('the heartbeat', isServedUnasked);
      const key = newKey();
      await store.create(key, stored);
      await pollUntil('the cache', () => read(key).then(() => isCached(key)));
      await passing(Date.now() + 600);
      expect(isCached(key)).toBe(false);
    });

    it('serves nothing from a server that does not answer', async ({ onTestFinished }) => {
      const { own, key, read, isServedUnasked } = await withLoad(program, onTestFinished);
      await pollUntil('the heartbeat', isServedUnasked);
      own.freeze();
      await passing(Date.now() + 500);
      expect(await read(key)).toBe('fails');
    });

    it('takes no word from a subscriber on another server than its reader', async ({ onTestFinished }) => {
      const { relay, key, stored, read, isServedUnasked } = await withLoad(program, onTestFinished);
      await pollUntil('the heartbeat', isServedUnasked);
      const other = await startRedis({ program });
      await (await answering(await open({ store: other.url }))).create(key, stored);
      relay.target = other.port;
      relay.reader().client.destroy();
      await pollUntil('the other server', async () =>
        /cmdstat_hmget:calls=\d\d/.test(await other.command('INFO', 'commandstats')),
      );
      expect(await isServedUnasked()).toBe(false);
      await remove({ own: other, key });
      await passing(Date.now() + 500);
      expect(await read(key)).toBeUndefined();
    });

    it.for(['-client|id', UNTRACKED, 'resetchannels &coatcheck:*', '-publish'])(
      'asks about each old record for a user with %s',
      async (rules, { onTestFinished }) => {
        const setting = await withLoad(program, onTestFinished, rules);
        expect(await setting.isServedUnasked()).toBe(false);
        expect(await setting.read(setting.key)).toEqual(setting.stored);
      },
    );
  });
}
