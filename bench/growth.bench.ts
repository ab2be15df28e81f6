// Work that grows faster than its input. The gateway runs in this process, whose CPU time is what counts.
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, it } from 'vitest';
import { atEnd, startStack } from '../test/support/gateway.js';
import { freePort } from '../test/support/ports.js';
import { median, ratioOf } from './support/load.js';
import { printTable, whole } from './support/report.js';

const ROUNDS = 7;
/** For four times the input. Work in proportion gives 4, and work by the square 16. */
const MOST_GROWTH = 6;

const stack = await startStack({
  config: async ({ upstream }) => ({
    forwardAuth: { listen: await freePort() },
    routes: [{ path: '/', app: upstream.url }],
    log: { access: false },
  }),
});

async function millisecondsOf(work, repeats) {
  const before = process.cpuUsage();
  for (let done = 0; done < repeats; done++) await work();
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000 / repeats;
}

/** `prepare(size)` gives the work. The two sizes take turns, after a round of warm-up. */
async function expectProportion(title, size, repeats, prepare) {
  const subjects = [size, 4 * size].map((size) => ({ size, work: prepare(size), times: [] }));
  for (const { work } of subjects) await millisecondsOf(work, repeats);
  for (let round = 0; round < ROUNDS; round++) {
    for (const { work, times } of subjects) times.push(await millisecondsOf(work, repeats));
  }
  const growthOf = ({ times }) => ratioOf(times, subjects[0].times);
  printTable(
    title,
    ['Size', 'CPU ms', 'Growth'],
    subjects.map((one) => [whole(one.size), median(one.times).toFixed(2), growthOf(one).toFixed(1)]),
  );
  expect(growthOf(subjects[1])).toBeLessThan(MOST_GROWTH);
}

it('a forward-auth request with many headers', async () => {
  const socket = connect(stack.forwardAuthPort, '127.0.0.1').setEncoding('latin1');
  atEnd(() => socket.destroy());
  // Four times as many nearly fill the 32 KB of a request's head. A dot makes a name a possible lookalike.
  await expectProportion('Headers in a forward-auth request', 1000, 10, (count) => {
    const head = [
      'GET /bff/auth HTTP/1.1',
      'host: localhost',
      'x-forwarded-method: GET',
      'x-forwarded-host: localhost',
      'x-forwarded-uri: /',
      ...Array.from({ length: count }, (_, index) => `${index < count * 0.8 ? 'h' : '.'}${index.toString(36)}:`),
      '\r\n',
    ].join('\r\n');
    return async () => {
      socket.write(head);
      expect((await once(socket, 'data'))[0]).toMatch(/^HTTP\/1.1 200 /);
    };
  });
});

it('a reload with many routes', () =>
  expectProportion('Routes in a reload, each with a claim header of its own', 250, 1, (count) => {
    const routes = Array.from({ length: count }, (_, index) => ({
      path: `/api-${index}`,
      api: stack.upstream.url,
      claimHeaders: { [`X-User-${index}`]: 'sub' },
    }));
    return () => {
      stack.gateway.reload({ ...stack.settings, routes });
      expect(stack.gateway.config.routes).toHaveLength(count);
    };
  }));
