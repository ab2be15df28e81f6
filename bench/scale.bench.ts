import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { parseConfig } from '../src/config/parse-config.js';
import { digest, randomSecret } from '../src/http/secrets.js';
import { Sessions } from '../src/sessions/sessions.js';
import { openStore } from '../src/stores/open-store.js';
import { freePort } from '../test/support/ports.js';
import { startPostgres } from '../test/support/postgres.js';
import { startRedis } from '../test/support/redis.js';
import { measureInTurns, median, ratioOf, rawRequest } from './support/load.js';
import { megabytes, printTable, verdict, whole } from './support/report.js';
import { coatcheckConfig, startCoatcheck, startSurroundings } from './support/subjects.js';
import { heapOf } from './support/usage.js';

const ACTIVE = 10_000;
const STORED = [12_000, 100_000, 1_000_000].filter((total) => total <= Number(process.env.BENCH_STORED ?? Infinity));
const SESSIONS_PER_USER = 4;
const ADMIN_TOKEN = 'an-admin-token-for-the-benchmark';

/** Copies the one real sign-in, with its real tokens, for other users through the gateway's own code. */
async function openCopier(around, gateway, session) {
  const config = parseConfig(coatcheckConfig(around, gateway, { session })).session;
  const store = await openStore(config, console);
  const { issuer, clientId } = around.provider.config;
  const providers = new Map([['main', { registration: `${issuer} ${clientId}`, config: {} }]]);
  const sessions = new Sessions({ config, keys: config.keys, store, providers, isAdmitted: () => true });
  const [, name, secret] = /(coatcheck[\w-]*)=([\w-]{43})/.exec(gateway.headers.cookie);
  const { data } = await sessions.find(digest(secret));
  const cookies = [];
  return {
    cookies,
    close: () => store.close(),
    async fillTo(total, batch) {
      while (cookies.length < total) {
        const copy = (_, index) =>
          sessions.create({
            ...data,
            sub: `user-${Math.floor((cookies.length + index) / SESSIONS_PER_USER)}`,
            sid: randomSecret(),
          });
        const made = await Promise.all(Array.from({ length: Math.min(batch, total - cookies.length) }, copy));
        for (const { secret } of made) cookies.push(`${name}=${secret}`);
      }
    },
  };
}

/** Median milliseconds to end one user's sessions. It takes users that the load does not. */
async function timeEnding(adminPort, firstUser) {
  const times = [];
  for (let user = firstUser; user < firstUser + 101; user++) {
    const start = performance.now();
    const init = { method: 'DELETE', headers: { authorization: `Bearer ${ADMIN_TOKEN}` } };
    const reply = await (await fetch(`http://127.0.0.1:${adminPort}/sessions?sub=user-${user}`, init)).json();
    times.push(performance.now() - start);
    expect(reply).toEqual({ ended: SESSIONS_PER_USER });
  }
  return median(times);
}

async function measureScale(title, session, batch, bytesUsed, least = 0.85) {
  const around = await startSurroundings();
  const adminPort = await freePort();
  const settings = { revoke: false };
  const gateway = await startCoatcheck('one', around, {
    session,
    settings,
    admin: { listen: adminPort, token: ADMIN_TOKEN },
  });
  const copier = await openCopier(around, gateway, session);
  const rows = [];
  let firstEnding: number;
  for (const [step, total] of STORED.entries()) {
    await copier.fillTo(total, batch);
    const perSession = (await bytesUsed(gateway)) / total;
    // Keys are hashes, so the first ten thousand lie scattered over the whole store.
    const requests = copier.cookies.slice(0, ACTIVE).map((cookie) => rawRequest({ ...gateway.headers, cookie }));
    const [one, many] = await measureInTurns([gateway, { ...gateway, requests }]);
    const heap = await heapOf(gateway.child);
    const ending = await timeEnding(adminPort, ACTIVE / SESSIONS_PER_USER + step * 101);
    firstEnding ??= ending;
    const share = ratioOf(many.rates, one.rates);
    rows.push([
      whole(total),
      whole(many.rate),
      `${whole(share * 100)}%`,
      megabytes(heap),
      `${ending.toFixed(1)} ms`,
      whole(perSession),
      verdict(share >= least && heap < 256 * 2 ** 20 && ending < firstEnding * 1.5),
    ]);
  }
  await copier.close();
  await gateway.child.stop();
  printTable(
    `${title}, ${whole(ACTIVE)} sessions in use`,
    [
      'Stored',
      'Requests/s',
      'Share of the one-session rate',
      'Heap',
      "Ending a user's 4 sessions",
      'Bytes per session',
      `${least * 100}%, 256 MB, no slower`,
    ],
    rows,
  );
}

it('many sessions in the embedded store', () =>
  measureScale('Embedded store', {}, 25_000, ({ folder }) => statSync(join(folder, 'store/data.mdb')).size));

it('many sessions in Redis', async () => {
  const redis = await startRedis();
  const used = async () => Number(/used_memory:(\d+)/.exec(await redis.command('INFO', 'memory'))[1]);
  await measureScale('Redis', { store: redis.url }, 500, used);
});

it('many sessions in PostgreSQL', async () => {
  const postgres = await startPostgres();
  const used = async () => Number((await postgres.query("SELECT pg_database_size('postgres') AS size"))[0].size);
  await measureScale('PostgreSQL', { store: postgres.url }, 50, used, 0.7);
});
