// Redis as it is hosted: sharded behind one address, with TLS between nodes, and with a user who has few rights.
import { once } from 'node:events';
import { createServer } from 'node:tls';
import { beforeAll, describe, expect, it } from 'vitest';
import { tryStore } from '../../src/cli/check/try-store.js';
import { createCa } from '../support/certificates.js';
import { closing, expectEcho, openLine } from '../support/fleet.js';
import { atEnd, SESSION_KEY, startStack } from '../support/gateway.js';
import { pollUntil } from '../support/poll.js';
import { describeWith } from '../support/programs.js';
import { documentedAcl, startCluster, startRedis, startSentinel } from '../support/redis.js';
import { openSession, USERS } from '../support/sessions.js';
import { answering, fresh, keepsTheContract, newKey, open, record, sessionConfig } from '../support/store-contract.js';

const failuresOf = async (session) =>
  (await tryStore(sessionConfig(session))).filter(({ verdict }) => verdict === 'failed');

describe.concurrent('hosted Redis', () => {
  describeWith('redis-server', 'a Cluster of one shard behind redis://', () => {
    let redis: Awaited<ReturnType<typeof startRedis>>;
    keepsTheContract(async () => {
      [redis] = (await startCluster({ shards: 1 })).nodes;
      return { store: redis.url };
    });

    it('passes check', async () => expect(await failuresOf({ store: redis.url })).toEqual([]));

    it("keeps two users' streams open until one of them signs out", { concurrent: false }, async () => {
      const session = { store: redis.url, keys: [SESSION_KEY] };
      const stack = await startStack({ provider: { users: USERS }, config: { session } });
      const users = [await openSession(stack), await openSession(stack)];
      const [leaving, staying] = await Promise.all(
        users.map(({ cookie }) => openLine(stack.port, stack.url).webSocket('/api/live', cookie)),
      );
      const closed = closing(leaving);
      await redis.command('CONFIG', 'RESETSTAT');
      await pollUntil('several looks at the sessions', async () => {
        const calls = /cmdstat_exists:calls=(\d+)/.exec(await redis.command('INFO', 'commandstats'))?.[1];
        return Number(calls) >= 8 || staying.readyState !== staying.OPEN;
      });
      for (const socket of [leaving, staying]) await expectEcho(socket);
      await redis.command('DEL', `coatcheck:s:${users[0].id}`);
      await closed;
      await expectEcho(staying);
    });
  });

  describeWith(['redis-server', 'openssl'], 'with TLS', () => {
    let ca: ReturnType<typeof createCa>;
    beforeAll(() => {
      ca = createCa();
    });
    const SET_UPS = {
      async cluster(names) {
        const { nodes } = await startCluster({ shards: 2, tls: { ca, names } });
        return { store: `rediss+cluster://localhost:${nodes[0].port}`, ca: ca.certFile };
      },
      async sentinel(names) {
        const { sentinel, name } = await startSentinel({ tls: { ca, names } });
        return { store: `rediss+sentinel://localhost:${sentinel.port}/${name}`, ca: ca.certFile };
      },
    };

    describe.each(Object.keys(SET_UPS))('%s, whose nodes announce addresses', (mode) => {
      describe('while the certificate names the host', () => {
        let session: { store: string; ca: string };
        keepsTheContract(async () => {
          session = await SET_UPS[mode](['DNS:localhost']);
          return session;
        });

        it('passes check', async () => expect(await failuresOf(session)).toEqual([]));

        it.for([
          ['another host', () => ({ store: session.store.replace('localhost', '127.0.0.1') }), /does not match/],
          ['another authority', () => ({ ca: undefined }), /self.signed|unable to (verify|get)/],
        ])('refuses the certificate of %s, and the log and check say so', async ([, change, cause], { expect }) => {
          const [wrong, logs] = [{ ...session, ...change() }, []];
          const store = await open(wrong, logs);
          await expect.poll(() => logs.at(-1)?.reason).toMatch(cause);
          await expect(store.create(newKey(), record())).rejects.toMatchObject({ code: 'store_unavailable' });
          expect(await failuresOf(wrong)).toMatchObject([{ text: expect.stringMatching(cause) }]);
        });
      });

      it('sends the host name as SNI', async () => {
        // Redis does not tell which name it was asked for.
        const server = createServer(ca.issueServer(), (socket) => socket.destroy()).listen(0, '127.0.0.1');
        atEnd(() => server.close());
        await once(server, 'listening');
        const address = `localhost:${server.address().port}${mode === 'sentinel' ? '/main' : ''}`;
        const opened = open({ store: `rediss+${mode}://${address}`, ca: ca.certFile });
        const [{ servername }] = await once(server, 'secureConnection');
        await (await opened).close();
        expect(servername).toBe('localhost');
      });
    });

    it("takes a certificate for a node's own address, and logs the node whose certificate fits nothing", async () => {
      const { nodes } = await startCluster({ shards: 2, tls: { ca } });
      const session = { store: `rediss+cluster://localhost:${nodes[0].port}`, ca: ca.certFile };
      const keys = Array.from({ length: 40 }, newKey);
      async function readWith(name, logs = []) {
        const { certFile, keyFile } = ca.issueServer([name]);
        await nodes[1].command('CONFIG', 'SET', 'tls-cert-file', certFile, 'tls-key-file', keyFile);
        const store = await answering(await open(session, logs));
        return new Set(await Promise.all(keys.map((key) => fresh(store, key).catch(({ code }) => code))));
      }
      expect(await readWith('IP:127.0.0.1')).toEqual(new Set([undefined]));
      const logs = [];
      expect(await readWith('DNS:other.test', logs)).toContain('store_unavailable');
      expect(logs).toContainEqual(
        expect.objectContaining({ reason: expect.stringMatching(`127.0.0.1:${nodes[1].port}.*does not match`) }),
      );
    });
  });

  describeWith('redis-server', 'an ACL user', () => {
    const rules = documentedAcl().split(' ');
    const user = (name, granted) => `user ${name} on >secret-${name} ${granted.join(' ')}`;
    const needed = rules.filter((rule) => !/^(\+(info|cluster|client)|&__redis__)/.test(rule));
    const without = needed.map((rule, index) =>
      user(
        `u${index}`,
        rules.filter((other) => other !== rule),
      ),
    );
    let redis: Awaited<ReturnType<typeof startRedis>>;
    const as = (name) => ({ store: `redis://${name}:secret-${name}@127.0.0.1:${redis.port}/1` });

    keepsTheContract(async () => {
      redis = await startRedis({ settings: [user('gateway', rules), ...without] });
      return as('gateway');
    });

    it('with the rights of the docs passes check, on a Cluster too', async () => {
      expect(await failuresOf(as('gateway'))).toEqual([]);
      const { nodes } = await startCluster({ shards: 1, settings: [user('gateway', rules)] });
      const store = `redis+cluster://gateway:secret-gateway@127.0.0.1:${nodes[0].port}`;
      expect(await failuresOf({ store })).toEqual([]);
      expect(await nodes[0].command('DBSIZE')).toBe(0);
    });

    it.for(needed)('without %s fails check, which names the right', async (rule, { expect }) => {
      const failures = await failuresOf(as(`u${needed.indexOf(rule)}`));
      const named = { '~': 'HSET', '&': 'SUBSCRIBE' }[rule[0]] ?? rule.slice(1);
      expect(failures).toMatchObject([
        {
          text: expect.stringMatching(new RegExp(`\\b${named}\\b`, 'i')),
          cure: expect.stringContaining('ACL SETUSER'),
        },
      ]);
      expect(JSON.stringify(failures)).not.toContain('secret-');
    });

    it('without channels is warned of in the log', async ({ expect }) => {
      const logs = [];
      await open(as(`u${needed.indexOf('&coatcheck:*')}`), logs);
      await expect.poll(() => logs).toMatchObject([{ reason: expect.stringContaining('NOPERM') }]);
    });
  });
});
