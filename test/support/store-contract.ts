// The contract of src/stores/store.ts as tests, which each kind of store runs.
import { randomBytes, randomUUID } from 'node:crypto';
import { beforeAll, expect, it } from 'vitest';
import { parseConfig } from '../../src/config/parse-config.js';
import { guardStore } from '../../src/stores/guard-store.js';
import { openStore } from '../../src/stores/open-store.js';
import { atEnd, SESSION_KEY } from './gateway.js';
import { pollUntil } from './poll.js';

const HOUR = 3_600_000;

export const sessionConfig = (session) =>
  parseConfig({
    publicUrl: 'http://localhost:1',
    providers: { main: { issuer: 'http://127.0.0.1:1', clientId: 'a', clientSecret: 'b' } },
    session: { keys: [SESSION_KEY], ...session },
  }).session;

/** As the gateway opens it, from the config. */
export async function open(session, logs = []) {
  const write = (fields, msg) => logs.push({ ...fields, msg });
  const store = guardStore(await openStore(sessionConfig(session), { info: write, warn: write, error: write }));
  atEnd(() => store.close());
  return store;
}

export const answering = (store) => pollUntil('the store', () => store.ping().then(() => store));
export const newKey = () => `s:${randomUUID()}`;
export const record = (lifetime = HOUR) => ({ value: randomBytes(300), expiresAt: Date.now() + lifetime });
export const tagged = (...tags) => ({ tags, until: Date.now() + 2 * HOUR });
export const fresh = async (store, key) => store.get(key, { fresh: true });
export const passing = (time) => pollUntil('the time to pass', () => Date.now() > time);
export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));

/** What every store promises, seen from two nodes. `start` gives the `session` settings. */
export function keepsTheContract(start) {
  const nodes = [];
  beforeAll(async () => {
    const session = await start();
    nodes.push(await answering(await open(session)), await answering(await open(session)));
  });
  const race = (write) => times(20, (index) => write(nodes[index % 2], index));

  it.concurrent('gives back any bytes, on every node, and nothing for an unknown key', async () => {
    const [key, big] = [newKey(), { ...record(), value: randomBytes(200_000) }];
    expect(await nodes[1].get(key)).toBeUndefined();
    expect(await nodes[0].create(key, big)).toBe(true);
    const found = await nodes[1].get(key);
    expect([found.value.equals(big.value), found.expiresAt]).toEqual([true, big.expiresAt]);
  });

  it.concurrent('lets one of many racing writers create, replace and remove', async () => {
    const key = newKey();
    const records = await times(20, () => record());
    const created = await race((store, index) => store.create(key, records[index]));
    const first = records[created.indexOf(true)];
    expect(await fresh(nodes[0], key)).toEqual(first);
    const replaced = await race((store, index) => store.replace(key, first.value, Buffer.of(index)));
    const value = Buffer.of(replaced.indexOf(true));
    expect(await fresh(nodes[1], key)).toEqual({ value, expiresAt: first.expiresAt });
    const removed = await race((store) => store.remove(key));
    expect([created, replaced, removed].map((results) => results.filter(Boolean))).toEqual([[true], [true], [value]]);
  });

  it.concurrent('removes nothing but the expected value', async () => {
    const [key, kept] = [newKey(), record()];
    await nodes[0].create(key, kept);
    expect(await nodes[1].remove(key, Buffer.from('another'))).toBeUndefined();
    expect(await nodes[1].remove(key, kept.value)).toEqual(kept.value);
  });

  it.concurrent('lets no late write bring a removed record back', async () => {
    const [key, gone] = [newKey(), record()];
    await nodes[0].create(key, gone);
    await nodes[1].get(key);
    await nodes[0].remove(key);
    expect(await nodes[1].replace(key, gone.value, Buffer.from('late'))).toBe(false);
    await nodes[1].extend(key, Date.now() + 2 * HOUR);
    expect(await nodes[1].get(key)).toBeUndefined();
    expect(await nodes[0].missing([key])).toEqual([key]);
  });

  it.concurrent('stops serving a cached record half a second after another node removed it', async () => {
    const key = newKey();
    await nodes[0].create(key, record());
    expect(await nodes[1].get(key)).toBeDefined();
    await nodes[0].remove(key);
    await passing(Date.now() + 500);
    expect(await nodes[1].get(key)).toBeUndefined();
  });

  it.concurrent('forgets a record at its expiry, which only ever moves later', async ({ expect }) => {
    const [short, extended, first] = [newKey(), newKey(), record(2000)];
    const later = first.expiresAt + HOUR;
    await Promise.all([nodes[0].create(short, first), nodes[0].create(extended, first)]);
    await nodes[1].extend(extended, later);
    await nodes[0].extend(extended, later - 1000);
    await passing(first.expiresAt);

    await nodes[1].extend(short, later);
    expect(await nodes[0].get(short)).toBeUndefined();
    expect(await nodes[0].replace(short, first.value, Buffer.of(1))).toBe(false);
    expect(await nodes[0].remove(short)).toBeUndefined();
    await expect.poll(() => nodes[0].missing([short, extended])).toEqual([short]);
    expect(await nodes[0].get(extended)).toEqual({ value: first.value, expiresAt: later });
    expect(await nodes[1].create(short, record())).toBe(true);
  });

  it.concurrent('lists a tag in pages, each key once, while records change and go', async ({ expect }) => {
    const [tag, other, first] = [randomUUID(), randomUUID(), record()];
    const keys = await times(25, newKey);
    await Promise.all(keys.map((key) => nodes[0].create(key, first, tagged(tag, other))));
    await nodes[0].create(newKey(), first, tagged(`${tag}x`));
    await nodes[0].replace(keys[0], first.value, Buffer.of(1));
    await nodes[0].extend(keys[1], first.expiresAt + 1000);

    const pages = [];
    let cursor: string;
    do {
      const page = await nodes[1].list(tag, { cursor, limit: 10 });
      await Promise.all(page.keys.map((key) => nodes[0].remove(key)));
      pages.push(page.keys);
      cursor = page.cursor;
    } while (cursor);
    expect(pages.map((page) => page.length)).toEqual([10, 10, 5]);
    expect(pages.flat().sort()).toEqual(keys.sort());
    await expect.poll(async () => (await nodes[1].list(other, { limit: 10 })).keys).toEqual([]);
  });

  it.concurrent('says which of many keys are missing', async () => {
    const keys = await times(50, newKey);
    await Promise.all(keys.slice(3).map((key) => nodes[0].create(key, record())));
    expect(await nodes[1].missing(keys)).toEqual(keys.slice(0, 3));
    expect(await nodes[1].missing(keys.slice(3))).toEqual([]);
    expect(await nodes[1].missing([])).toEqual([]);
  });
  return nodes;
}
