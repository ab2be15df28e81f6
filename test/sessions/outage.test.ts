import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, it } from 'vitest';
import { closing, type Fleet, startFleet, within } from '../support/fleet.js';
import { pollUntil } from '../support/poll.js';
import { ROOT, runProcess, startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { arrivals, ENDINGS, expireSoon, openSession } from '../support/sessions.js';

const IN_TURN = { concurrent: false };

/** Calls with each session on both processes, a few dozen times a second, until stopped. Gives the statuses seen. */
async function startLoad(fleet, sessions) {
  let running = true;
  const seen = Object.fromEntries(Object.keys(sessions).map((name) => [name, new Set()]));
  const loops = [];
  for (const [name, { cookie, user }] of Object.entries(sessions)) {
    const loop = async (line) => {
      for (let count = 0; running && count < 2000; count++, await sleep(25)) {
        const { status, headers } = await line.call(`/api/${user}`, cookie);
        seen[name].add(headers['set-cookie'] ?? status);
      }
    };
    loops.push(...(await fleet.lines()).map(loop));
  }
  return async () => {
    running = false;
    await Promise.all(loops);
    return Object.fromEntries(Object.entries(seen).map(([name, statuses]) => [name, [...statuses].sort()]));
  };
}

async function endedSession(fleet) {
  const session = await openSession(fleet);
  const lines = await fleet.lines();
  for (const line of lines) await line.call('/bff/user', session.cookie);
  await ENDINGS.logout(fleet, session);
  await answersOnBoth(fleet, 401, session, '/bff/user');
  return session;
}

async function answersOnBoth(fleet, status: number, { cookie }, path = '/api/back') {
  for (const line of await fleet.lines())
    await pollUntil(`${status} for ${path}`, async () => (await line.call(path, cookie)).status === status);
}

/** On both processes: a 503 within 2 s that leaves the cookie alone, while public routes work. */
async function expectPromptRefusal(fleet, what: string, path: string, cookie?: string) {
  const [lines, probes] = [await fleet.lines(), await fleet.lines()];
  const replies = await within(2000, what, probes, () => Promise.all(lines.map((line) => line.call(path, cookie))));
  for (const reply of replies) {
    expect(reply.json()).toMatchObject({ status: 503, code: 'store_unavailable' });
    expect([reply.headers['retry-after'], reply.headers['set-cookie']]).toEqual([expect.any(String), undefined]);
  }
  for (const line of lines) expect((await line.call('/open/page', cookie)).status).toBe(200);
  return replies[0];
}

/** If every node left the load balancer together, public routes would go down with the store. */
async function expectReady(fleet) {
  for (const line of await fleet.lines()) expect((await line.call('/bff/readyz')).status).toBe(200);
  expect((await fetch(`http://127.0.0.1:${fleet.adminPort}/readyz`)).status).toBe(200);
}

/** The store fills up, as `fill` arranges, while the provider is rotating a token. */
async function expectRotationToSurvive(fleet, what: string, fill) {
  const session = await openSession(fleet, { change: expireSoon });
  const [holder] = await fleet.lines();
  await sleep(500);
  const lift = fleet.provider.fail('token', { stall: true, after: true });
  const call = holder.call('/api/full', session.cookie);
  await pollUntil('the rotation', () => session.refreshes()[0].response);
  const makeRoom = await fill();
  lift();
  expect((await call).json().code).toBe('store_unavailable');
  await expectPromptRefusal(fleet, `${what}: refresh`, '/api/full', session.cookie);
  await expectPromptRefusal(fleet, `${what}: sign-in`, '/bff/login');
  expect(arrivals(fleet, '/full')).toEqual([]);
  await answersOnBoth(fleet, 200, session, '/bff/user');

  await makeRoom();
  await answersOnBoth(fleet, 200, session);
  expect(session.refreshes()).toHaveLength(1);
  expect(await (await openSession(fleet)).status()).toBe(200);
}

describe.concurrent('a store in trouble', () => {
  describeWith('redis-server', 'Redis, under two processes', () => {
    let fleet: Fleet;
    beforeAll(async () => {
      fleet = await startFleet('redis');
    });

    it.each([
      ['killed', 'stop', 'start'],
      ['frozen', 'freeze', 'thaw'],
    ])('when %s under load lets no ended session through, and signs nobody out', IN_TURN, async (state, fail, mend) => {
      const [live, ended] = [await openSession(fleet), await endedSession(fleet)];
      const [[line], probes] = [await fleet.lines(), await fleet.lines()];
      const closed = closing(await line.webSocket('/api/live', live.cookie));
      const stopLoad = await startLoad(fleet, { live, ended });

      await fleet.redis[fail]();
      await within(1000, `Redis ${state}: stream closed`, probes, () => closed);
      const [logout] = await Promise.all([
        expectPromptRefusal(fleet, `Redis ${state}: logout`, '/bff/logout', live.cookie),
        expectPromptRefusal(fleet, `Redis ${state}: call`, '/api/outage', live.cookie),
        expectReady(fleet),
        ...['backchannel', 'frontchannel', 'admin'].map(async (way) =>
          expect(await ENDINGS[way](fleet, live)).toBe(503),
        ),
      ]);
      expect(logout.json().detail).toContain('not signed out');
      await fleet.redis[mend]();
      await answersOnBoth(fleet, 200, live);
      await answersOnBoth(fleet, 401, ended);

      expect(await stopLoad()).toEqual({ live: [200, 503], ended: [401, 503] });
      expect([...arrivals(fleet, `/${ended.user}`), ...arrivals(fleet, '/outage')]).toEqual([]);
    });

    it('when full keeps a rotated token until there is room', IN_TURN, () =>
      expectRotationToSurvive(fleet, 'Redis full', async () => {
        await fleet.redis.command('CONFIG', 'SET', 'maxmemory', '1');
        return () => fleet.redis.command('CONFIG', 'SET', 'maxmemory', '0');
      }),
    );

    it('when full still serves sessions, and ends them', IN_TURN, async () => {
      const session = await openSession(fleet);
      await fleet.redis.command('CONFIG', 'SET', 'maxmemory', '1');
      await answersOnBoth(fleet, 200, session);
      expect(await ENDINGS.logout(fleet, session)).toBe(302);
      await answersOnBoth(fleet, 401, session);
    });
  });

  describe('the embedded store, under two workers', () => {
    let fleet: Fleet;
    beforeAll(async () => {
      fleet = await startFleet('workers');
    });

    it('when frozen under load lets no ended session through, and signs nobody out', IN_TURN, async () => {
      const [live, leaving, ended] = [await openSession(fleet), await openSession(fleet), await endedSession(fleet)];
      const stopLoad = await startLoad(fleet, { live, ended });
      // Like a process that hangs in the middle of a write, and is then killed.
      const hang = `require('lmdb').open({ path: process.argv[1], overlappingSync: false }).transactionSync(() => {
        require('fs').writeSync(1, 'locked\\n');
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60000);
      })`;
      const writer = startProcess(process.execPath, ['-e', hang, fleet.settings.session.store], { cwd: ROOT });
      await writer.waitForLine('locked');

      const [logout] = await Promise.all([
        expectPromptRefusal(fleet, 'lmdb frozen: logout', '/bff/logout', leaving.cookie),
        expectPromptRefusal(fleet, 'lmdb frozen: sign-in', '/bff/login'),
      ]);
      expect(logout.json().detail).toContain('not signed out');
      await writer.stop();
      expect(await (await openSession(fleet)).status()).toBe(200);
      expect(await stopLoad()).toEqual({ live: [200], ended: [401] });
      expect(arrivals(fleet, `/${ended.user}`)).toEqual([]);

      // The write that timed out has landed after all.
      await answersOnBoth(fleet, 401, leaving);
      await pollUntil('the revocation', () => fleet.provider.revocations().includes(leaving.tokens.refresh_token));
    });

    describeWith('prlimit', 'on a full disk', () => {
      it('keeps a rotated token until there is room', IN_TURN, async () => {
        const workers = await fleet.lines();
        async function limitFiles(bytes) {
          for (const { pid } of workers)
            expect((await runProcess(requireProgram('prlimit'), [`--pid=${pid}`, `--fsize=${bytes}:`])).status).toBe(0);
        }
        await expectRotationToSurvive(fleet, 'lmdb full', async () => {
          // Beyond lmdb's two header pages, no write succeeds.
          await limitFiles(8192);
          return () => limitFiles('unlimited');
        });
        expect((await fleet.lines()).map(({ pid }) => pid)).toEqual(workers.map(({ pid }) => pid));
      });
    });
  });
});
