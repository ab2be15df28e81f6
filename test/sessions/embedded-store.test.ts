import { cpSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { open } from 'lmdb';
import { afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { Keyring } from '../../src/sessions/keyring.js';
import { EmbeddedStore } from '../../src/stores/embedded/embedded-store.js';
import { claimIn, SESSION_KEY, startGatewayProcess, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { arrivals, openSession, type Stack, USERS } from '../support/sessions.js';
import { tempFolder } from '../support/temp.js';

const NEW_KEY = 'the-next-session-key-0123456789abcdef';
const MINUTE = 60_000;

let stack: Stack;
let folder: string;
beforeAll(async () => {
  const user = { username: 'secret-user', password: 'secret-user', email: 'private@example.com' };
  stack = await startStack({ provider: { users: [...USERS, user] } });
  folder = stack.settings.session.store;
});
afterEach(() => {
  vi.useRealTimers();
  useSession({});
});

const useSession = (session) => stack.gateway.reload({ ...stack.settings, session: { store: folder, ...session } });

describe('sealing', () => {
  const SEEDED = { seed: 7, numRuns: 300 };
  const keyring = new Keyring([SESSION_KEY], 'session');
  const values = fc.jsonValue({ stringUnit: 'binary' }).map((value) => JSON.parse(JSON.stringify(value)));

  it('gives any value back, and never seals it the same way twice', () => {
    const property = fc.property(values, fc.string(), (value, name) => {
      const sealed = keyring.seal(value, name);
      expect(new Keyring([NEW_KEY, SESSION_KEY], 'session').open(sealed, name)).toEqual(value);
      expect(keyring.seal(value, name).equals(sealed)).toBe(false);
    });
    fc.assert(property, SEEDED);
  });

  it('opens nothing under another name, purpose or key', () => {
    const others = [
      new Keyring([SESSION_KEY], 'sign-in'),
      new Keyring([SESSION_KEY], 'logout'),
      new Keyring([NEW_KEY], 'session'),
    ];
    const property = fc.property(values, fc.string(), fc.string({ minLength: 1 }), (value, name, more) => {
      const sealed = keyring.seal(value, name);
      expect(keyring.open(sealed, name + more)).toBeUndefined();
      for (const other of others) expect(other.open(sealed, name)).toBeUndefined();
    });
    fc.assert(property, SEEDED);
  });

  it('opens nothing with a changed bit, a missing end or an added one', () => {
    const property = fc.property(values, fc.nat(), fc.nat(7), (value, position, bit) => {
      const sealed = keyring.seal(value, 'name');
      const at = position % sealed.length;
      const flipped = Buffer.from(sealed).fill(sealed[at] ^ (1 << bit), at, at + 1);
      for (const bytes of [flipped, sealed.subarray(0, at), Buffer.concat([sealed, Buffer.of(bit)])])
        expect(keyring.open(bytes, 'name')).toBeUndefined();
    });
    fc.assert(property, SEEDED);
  });
});

describe('the files', () => {
  it('are private to their owner', () => {
    const modeOf = (name) => (statSync(join(folder, name)).mode & 0o777).toString(8);
    const modes = Object.fromEntries(['.', ...readdirSync(folder)].map((name) => [name, modeOf(name)]));
    expect(modes).toEqual({
      '.': '700',
      '.gitignore': '600',
      'data.mdb': '600',
      'lock.mdb': '600',
      'session.key': '600',
    });
  });

  it('hold a session under the hash of its cookie, and nothing in the clear', async () => {
    const session = await openSession(stack, { user: 'secret-user' });
    await session.call('/bff/refresh', { method: 'POST' });
    const { searchParams } = new URL(
      (await stack.visitor().call(`${stack.url}/bff/login?returnUrl=/private`)).headers.location,
    );
    const bytes = readFileSync(join(folder, 'data.mdb'), 'latin1');
    expect(bytes).toContain(`s:${session.id}`);
    expect(stack.provider.leaksIn(bytes)).toEqual([]);
    const { secret, user, sid } = session;
    const clear = [secret, user, sid, 'private', 'Mozilla', ...searchParams.getAll('state')];
    expect(clear.filter((text) => bytes.includes(text))).toEqual([]);
  });

  it("count a record as absent when it is garbled, or is another session's", async () => {
    const [garbled, swapped, source] = [await openSession(stack), await openSession(stack), await openSession(stack)];
    const store = new EmbeddedStore(folder);
    const valueIn = ({ id }) => store.get(`s:${id}`).value;
    expect(await store.replace(`s:${garbled.id}`, valueIn(garbled), Buffer.from('rubbish'))).toBe(true);
    expect(await store.replace(`s:${swapped.id}`, valueIn(swapped), valueIn(source))).toBe(true);
    await store.close();
    for (const session of [garbled, swapped]) await expect.poll(() => session.status('/bff/user')).toBe(401);
    for (const junk of ['', 'short', '%'.repeat(43), 'A'.repeat(43)]) {
      const cookie = source.cookie.replace(source.secret, junk);
      expect(await source.status('/api/unreadable', { headers: { cookie } })).toBe(401);
    }
    expect(arrivals(stack, '/unreadable')).toEqual([]);
    expect(await source.status()).toBe(200);
  });

  it('are swept of expired records and of their index entries', async () => {
    vi.useFakeTimers({ toFake: ['Date', 'setInterval'] });
    const path = join(tempFolder(), 'store');
    const store = new EmbeddedStore(path);
    const record = { value: Buffer.of(1), expiresAt: Date.now() + 5000 };
    const keys = Array.from({ length: 1200 }, (_, index) => `s:${index}`);
    await Promise.all(keys.map((key) => store.create(key, record, { tags: ['all', key], until: Date.now() + MINUTE })));
    await store.extend(keys[0], Date.now() + MINUTE);
    const root = open({ path, overlappingSync: false });
    const counts = () => ['records', 'expiries', 'tagged'].map((name) => root.openDB(name, {}).getKeysCount());
    expect(counts()).toEqual([1200, 1200, 2400]);
    vi.advanceTimersByTime(10_000);
    await expect.poll(counts).toEqual([1, 1, 2]);
    await Promise.all([store.close(), root.close()]);
  });
});

it('opens old sessions after a key rotation, and seals with the new key', async () => {
  useSession({ keys: [SESSION_KEY] });
  const [idle, refreshed] = [await openSession(stack), await openSession(stack)];
  useSession({ keys: [NEW_KEY, SESSION_KEY] });
  const recent = await openSession(stack);
  expect([await idle.status(), await refreshed.status('/bff/refresh', { method: 'POST' })]).toEqual([200, 200]);
  useSession({ keys: [NEW_KEY] });
  expect([await idle.status('/api/old-key'), await refreshed.status(), await recent.status()]).toEqual([401, 200, 200]);
  expect(arrivals(stack, '/old-key')).toEqual([]);
});

it.each([
  ['drops its key', { keys: [NEW_KEY] }],
  ['shortens its life', { maxLifetime: '1s' }],
])("closes a session's stream after a reload that %s", async (_name, change) => {
  const { browser } = await openSession(stack);
  const { status, body } = await browser.stream(`${stack.url}/api/events`);
  expect(status).toBe(200);
  useSession(change);
  await expect(body.text()).rejects.toThrow();
});

describe('a session lasts', () => {
  const pass = (minutes: number) => vi.setSystemTime(Date.now() + minutes * MINUTE);
  async function sessionWith(lifetimes) {
    vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true });
    useSession(lifetimes);
    return openSession(stack);
  }
  const minutesLeft = async ({ call }) =>
    Math.round(claimIn(await call('/bff/user?slide=false'), 'bff:session_expires_in') / 60);

  it('until it has been idle, where ?slide=false and refused calls are no activity', async () => {
    const session = await sessionWith({ idleTimeout: '30m' });
    pass(20);
    expect(await session.status()).toBe(200);
    await expect.poll(() => minutesLeft(session)).toBe(30);
    pass(20);
    expect(await session.status('/api/forged', { method: 'POST', from: 'http://localhost:1/' })).toBe(403);
    expect(await minutesLeft(session)).toBe(10);
    pass(10);
    expect(await session.status('/api/idle')).toBe(401);
    expect(arrivals(stack, '/idle')).toEqual([]);
  });

  it('no longer than maxLifetime, however active it is', async () => {
    const session = await sessionWith({ idleTimeout: '30m', maxLifetime: '1h' });
    for (const left of [30, 20]) {
      pass(20);
      expect(await session.status()).toBe(200);
      await expect.poll(() => minutesLeft(session)).toBe(left);
    }
    pass(20);
    expect(await session.status('/api/old')).toBe(401);
    expect(arrivals(stack, '/old')).toEqual([]);
  });

  it('no longer than a maxLifetime that was shortened since', async () => {
    const session = await sessionWith({});
    useSession({ maxLifetime: '10m' });
    pass(10);
    expect(await session.status()).toBe(401);
  });
});

describe.concurrent('coatcheck serve', () => {
  it('keeps an answered sign-in and an answered logout through kill -9', { timeout: 90_000 }, async () => {
    const own = await startStack({ asProcess: true, provider: { users: USERS } });
    const [ended, kept] = [await openSession(own), await openSession(own)];
    await ended.call('/bff/logout');
    const browser = own.visitor();
    await (await browser.signInUntilCallback(own.url, { user: kept.user })).resume({ follow: false });
    await own.process.stop('SIGKILL');

    await startGatewayProcess(own.settings);
    const last = await browser.call(`${own.url}/api/orders`);
    expect([await ended.status(), await kept.status(), last.status]).toEqual([401, 200, 200]);
  });

  /** A copy of a store that is in use, after `harm` was done to one of its files. */
  const harmed = (name: string, harm) => () => {
    const store = tempFolder();
    cpSync(folder, store, { recursive: true });
    harm(join(store, name));
    return { session: { store } };
  };
  const overwrite = (path) => writeFileSync(path, readFileSync(path).fill(0xab, 8192));
  const takenPort = (workers) => () => ({ listen: stack.settings.listen, workers });

  it.each([
    ['a taken port', takenPort(1), /Cannot listen on .* already in use/],
    ['a taken port, with workers', takenPort(2), /Cannot listen on .* already in use/],
    // Not even root can make a folder inside a file.
    ['an unwritable store', () => ({ session: { store: join(folder, 'data.mdb/store') } }), /can write to/],
    ['a data file of another kind', harmed('data.mdb', (path) => writeFileSync(path, 'notes')), /data.mdb is damaged/],
    ['a data file that is cut short', harmed('data.mdb', (path) => truncateSync(path, 8192)), /data.mdb is damaged/],
    ['a data file that is overwritten', harmed('data.mdb', overwrite), /data.mdb is damaged/],
    ['an empty key file', harmed('session.key', (path) => truncateSync(path)), /session.key must hold keys/],
  ])('says in one line what is wrong with %s', async (_name, change, advice) => {
    const settings = { ...stack.settings, listen: `127.0.0.1:${await freePort()}`, session: {}, ...change() };
    const { status, output } = await (await startGatewayProcess(settings, { wait: false })).process.waitForExit();
    expect([status, output]).toEqual([1, expect.stringMatching(/^coatcheck: .*\n$/)]);
    expect(output).toMatch(advice);
  });
});
