import { beforeAll, describe, expect, it } from 'vitest';
import { type Fleet, startFleet } from '../support/fleet.js';
import {
  answersOnBoth,
  endedSession,
  expectOutageToBeSafe,
  expectPromptRefusal,
  expectRotationToSurvive,
  startLoad,
} from '../support/outage.js';
import { pollUntil } from '../support/poll.js';
import { ROOT, runProcess, startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { arrivals, ENDINGS, openSession } from '../support/sessions.js';

const IN_TURN = { concurrent: false };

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
      await expectOutageToBeSafe(fleet, `Redis ${state}`, fail, mend);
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
