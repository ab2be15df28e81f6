import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { tryStore } from '../../src/cli/check/try-store.js';
import { createCa } from '../support/certificates.js';
import { pollUntil } from '../support/poll.js';
import { PASSWORD, postgresUrl, startPooledPostgres, startPostgres } from '../support/postgres.js';
import { ROOT, runCli } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import {
  answering,
  fresh,
  keepsTheContract,
  newKey,
  open,
  passing,
  record,
  sessionConfig,
  tagged,
  times,
} from '../support/store-contract.js';
import { expectAdditionsToOpen, readAddition } from '../support/stored-additions.js';
import { expectItToOpen, KEY } from '../support/stored-format.js';
import { tempFolder } from '../support/temp.js';

const refusedFor = (cause: RegExp) => ({ code: 'store_unavailable', extras: { reason: expect.stringMatching(cause) } });

/** What `coatcheck check` finds wrong, each with its cure. */
async function complaints(session) {
  const findings = await tryStore(sessionConfig(session));
  expect(JSON.stringify(findings)).not.toContain('leak');
  return findings
    .filter(({ verdict }) => verdict !== 'ok')
    .map(({ verdict, text, cure }) => `${verdict} ${text} ${cure}`);
}

describeWith(['postgres', 'pgbouncer'], 'PostgreSQL behind PgBouncer', () => {
  keepsTheContract(async () => ({ store: (await startPooledPostgres()).url }));
});

describeWith(['postgres', 'openssl'], 'PostgreSQL with TLS', () => {
  let [byAddress, store, ca] = ['', '', ''];
  keepsTheContract(async () => {
    const authority = createCa();
    byAddress = (await startPostgres({ tls: { ca: authority, names: ['DNS:localhost'] } })).url;
    [store, ca] = [byAddress.replace('127.0.0.1', 'localhost'), authority.certFile];
    return { store, ca };
  });

  it.each([
    ['an unknown authority', () => ({ store: `${store}?sslmode=require` }), /certificate/, 'Set session.ca'],
    [
      'another authority',
      () => ({ store: `${store}?sslmode=verify-ca`, ca: createCa().certFile }),
      /certificate/,
      'Set session.ca',
    ],
    ['another name', () => ({ store: `${byAddress}?sslmode=require`, ca }), /does not match/, 'another name'],
    ['no TLS', () => ({ store }), /pg_hba/, 'sslmode=verify-full'],
    ['a wrong password', () => ({ store: store.replace('leak', 'leak2'), ca }), /password/, 'percent-encode'],
    ['an unknown database', () => ({ store: `${store}2`, ca }), /does not exist/, 'Make that database'],
  ])('fails on %s, says so once and without the password, and names the cure', async (_name, make, cause, cure) => {
    const [session, logs] = [make(), []];
    const failing = await open(session, logs);
    await passing(Date.now() + 600);
    await expect(fresh(failing, newKey())).rejects.toMatchObject(refusedFor(cause));
    expect(logs).toMatchObject([{ reason: expect.stringMatching(cause) }]);
    expect(JSON.stringify(logs)).not.toContain('leak');
    expect(await complaints(session)).toEqual([expect.stringContaining(cure)]);
    await failing.close();
  });

  it('takes a certificate for another name with verify-ca', async () => {
    expect(await complaints({ store: `${byAddress}?sslmode=verify-ca`, ca })).toEqual([]);
  });
});

describeWith('postgres', 'PostgreSQL', () => {
  let server: Awaited<ReturnType<typeof startPostgres>>;
  const nodes = keepsTheContract(async () => {
    server = await startPostgres();
    await server.query("ALTER ROLE gateway SET default_transaction_isolation = 'serializable'");
    return { store: `${server.url.replace('postgres:', 'postgresql:')}?prefix=shop_` };
  });
  const query = (sql: string) => server.query(sql, 'gateway');
  const withPrefix = (prefix: string, url = server.url) => ({ store: `${url}?prefix=${prefix}` });

  it('opens the tables of version 1, and makes the same ones', async () => {
    await query(readFileSync(join(ROOT, 'test/sessions/postgres-1/tables.sql'), 'utf8'));
    await expectItToOpen({ store: server.url, keys: [KEY] });
    await query(readAddition('postgres.sql'));
    await expectAdditionsToOpen(server.url);
    const columnsOf = (prefix) =>
      query(`SELECT column_name, data_type, generation_expression FROM information_schema.columns
        WHERE table_name IN ('${prefix}records', '${prefix}tags') ORDER BY table_name, ordinal_position`);
    expect(await columnsOf('shop_')).toEqual(await columnsOf('coatcheck_'));
  });

  it('makes its tables once when several nodes start together', async () => {
    const logs = [];
    const stores = await times(6, () => open(withPrefix('rush_'), logs));
    expect(await Promise.all(stores.map((store) => store.create(newKey(), record())))).toEqual(stores.map(() => true));
    expect(logs).toEqual([]);
    await Promise.all(stores.map((store) => store.close()));
  });

  it.each([
    ['newer_', "'Coatcheck tables, version 2'", /version 2.*upgrade Coatcheck/],
    ['foreign_', 'NULL', /another \?prefix=/],
  ])('refuses the table %srecords', async (prefix, comment, cause) => {
    await query(`CREATE TABLE ${prefix}records (); COMMENT ON TABLE ${prefix}records IS ${comment}`);
    const store = await open(withPrefix(prefix));
    await expect(fresh(store, newKey())).rejects.toMatchObject(refusedFor(cause));
    expect(await complaints(withPrefix(prefix))).toEqual([expect.stringMatching(cause)]);
    await store.close();
  });

  it('takes any text as a key, a tag or a cursor', async () => {
    const odd = ["site.a:s:it's", 'a\\b"{,}', 'nul\0', '山田 %41', 'NULL', '$1;--'];
    const stored = record();
    for (const key of odd) await nodes[0].create(key, stored, tagged(key));
    expect(await Promise.all(odd.map((key) => nodes[1].get(key)))).toEqual(odd.map(() => stored));
    expect(await nodes[1].missing(odd)).toEqual([]);
    for (const key of odd) {
      expect((await nodes[1].list(key, { limit: 1 })).keys).toEqual([key]);
      expect((await nodes[1].list(key, { limit: 1, cursor: key })).keys).toEqual([]);
    }
  });

  it('sees its own writes at once, and those of another node once its cache has aged', async () => {
    const [keys, stored, value] = [await times(300, newKey), record(), Buffer.of(1)];
    for (const key of keys) await nodes[0].create(key, stored);
    const readAll = (store) => Promise.all(keys.map((key) => store.get(key)));
    const [, before] = await Promise.all(nodes.map(readAll));
    await nodes[0].remove(keys[0]);
    await nodes[0].replace(keys[249], stored.value, value);
    await nodes[0].extend(keys[250], stored.expiresAt + 1);
    const own = await readAll(nodes[0]);
    await passing(Date.now() + 500);
    const after = await readAll(nodes[1]);
    expect(after).toEqual(own);
    expect(after.flatMap((now, index) => (now === before[index] ? [] : [[index, now]]))).toEqual([
      [0, undefined],
      [249, { ...stored, value }],
      [250, { ...stored, expiresAt: stored.expiresAt + 1 }],
    ]);
  });

  it('undoes a write that a frozen server runs after its time', async () => {
    const [key, kept] = [newKey(), record()];
    await nodes[0].create(key, kept);
    const active = "SELECT FROM pg_stat_activity WHERE usename = 'gateway' AND state <> 'idle'";
    server.freeze();
    await expect(nodes[0].remove(key)).rejects.toMatchObject(refusedFor(/no answer/));
    server.thaw();
    await pollUntil('the late write', async () => (await server.query(active)).length === 0);
    expect(await fresh(await answering(nodes[0]), key)).toEqual(kept);
  });

  it('makes an extension that changes nothing wait for a removal that is being committed', async () => {
    const key = newKey();
    await (await answering(nodes[0])).create(key, record());
    const finish = await server.hold(`DELETE FROM shop_records WHERE key = '${key}'`);
    await expect(nodes[0].extend(key, 0)).rejects.toMatchObject({ code: 'store_unavailable' });
    // Nor does the server go on waiting for a client that has left.
    await expect.poll(() => server.query('SELECT FROM pg_locks WHERE NOT granted')).toEqual([]);
    await finish('COMMIT');
    await nodes[0].extend(key, 0);
    expect(await fresh(nodes[0], key)).toBeUndefined();
  });

  it('works with the rights that the docs list, and check names each that is missing', async () => {
    await server.query(`CREATE ROLE guest LOGIN PASSWORD '${PASSWORD}'; ALTER ROLE guest SET search_path = gateway`);
    const session = withPrefix('shop_', postgresUrl(server.port, 'guest'));
    expect(await complaints(session)).toEqual([expect.stringContaining('CREATE SCHEMA')]);
    await query('GRANT USAGE ON SCHEMA gateway TO guest; GRANT SELECT, INSERT ON shop_records, shop_tags TO guest');
    expect(await complaints(session)).toEqual([
      expect.stringContaining('UPDATE ON shop_records, DELETE ON shop_records.'),
    ]);
    await query('GRANT UPDATE, DELETE ON shop_records TO guest');
    expect(await complaints(session)).toEqual([]);

    const [store, key, stored] = [await open(session), newKey(), record()];
    await store.create(key, stored, tagged('guest'));
    await store.extend(key, stored.expiresAt + 1);
    expect(await store.remove(key)).toEqual(stored.value);
    expect((await store.list('guest', { limit: 1 })).keys).toEqual([]);
  });

  it('sweeps expired rows and their tags, and no others', async () => {
    const [expired, live] = [newKey(), newKey()];
    await nodes[0].create(expired, record(1), tagged('swept'));
    await nodes[0].create(live, record(), tagged('swept'));
    const left = () => query("SELECT key FROM shop_tags WHERE tag = 'swept'");
    await expect.poll(left, { timeout: 20_000, interval: 500 }).toEqual([{ key: live }]);
  });

  it('is reviewed by `coatcheck check`', async () => {
    await server.set('synchronous_commit', 'off');
    const config = {
      publicUrl: 'http://localhost:1',
      providers: { main: { issuer: `http://127.0.0.1:${server.port}`, clientId: 'a', clientSecret: 'b' } },
      session: { store: server.url, keys: [KEY] },
    };
    const { output } = await runCli(['check'], { cwd: tempFolder({ 'coatcheck.yaml': JSON.stringify(config) }) });
    expect(output).toMatch(/ok +PostgreSQL at 127.0.0.1:\d+ answers.*warning +synchronous_commit is off/s);
    expect(output).not.toContain('leak');
    expect(await complaints({ store: `${server.url}?sslmode=require` })).toEqual([
      expect.stringContaining('Turn on TLS'),
    ]);
    await server.set('default_transaction_read_only', 'on');
    expect(await complaints({ store: server.url })).toEqual([expect.stringMatching(/^failed .*read-only/)]);
  });

  describe('that is down at first', () => {
    let own: typeof server;
    let store: Awaited<ReturnType<typeof open>>;
    beforeAll(async () => {
      own = await startPostgres();
      await own.stop();
      store = await open({ store: own.url });
    });

    it('is used once it is up, but not as a standby', async () => {
      const key = newKey();
      await expect(fresh(store, key)).rejects.toMatchObject(refusedFor(/ECONNREFUSED/));
      await own.start();
      expect(await (await answering(store)).create(key, record())).toBe(true);

      await own.stop();
      writeFileSync(join(own.data, 'standby.signal'), '');
      await own.start();
      await expect.poll(() => fresh(store, key).catch((error) => error)).toMatchObject(refusedFor(/standby/));
      expect(await complaints({ store: own.url })).toEqual([expect.stringContaining('Name the primary')]);
      await own.query('SELECT pg_promote()');
      expect(await fresh(await answering(store), key)).toBeDefined();
    });
  });
});
