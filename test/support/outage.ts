// What a fleet must do while its store is in trouble.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { closing, within } from './fleet.js';
import { pollUntil } from './poll.js';
import { arrivals, ENDINGS, expireSoon, openSession } from './sessions.js';

/** Calls with each session on both processes, a few dozen times a second, until stopped. Gives the statuses seen. */
export async function startLoad(fleet, sessions) {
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

export async function endedSession(fleet) {
  const session = await openSession(fleet);
  const lines = await fleet.lines();
  for (const line of lines) await line.call('/bff/user', session.cookie);
  await ENDINGS.logout(fleet, session);
  await answersOnBoth(fleet, 401, session, '/bff/user');
  return session;
}

export async function answersOnBoth(fleet, status: number, { cookie }, path = '/api/back') {
  for (const line of await fleet.lines())
    await pollUntil(`${status} for ${path}`, async () => (await line.call(path, cookie)).status === status);
}

/** On both processes: a 503 within 2 s that leaves the cookie alone, while public routes work. */
export async function expectPromptRefusal(fleet, what: string, path: string, cookie?: string) {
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
export async function expectRotationToSurvive(fleet, what: string, fill) {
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

/** `fail` and `mend` name methods of the store's server. */
export async function expectOutageToBeSafe(fleet, what: string, fail: string, mend: string) {
  const [live, ended] = [await openSession(fleet), await endedSession(fleet)];
  const [[line], probes] = [await fleet.lines(), await fleet.lines()];
  const closed = closing(await line.webSocket('/api/live', live.cookie));
  const stopLoad = await startLoad(fleet, { live, ended });

  await fleet.server[fail]();
  await within(1000, `${what}: stream closed`, probes, () => closed);
  const [logout] = await Promise.all([
    expectPromptRefusal(fleet, `${what}: logout`, '/bff/logout', live.cookie),
    expectPromptRefusal(fleet, `${what}: call`, '/api/outage', live.cookie),
    expectReady(fleet),
    ...['backchannel', 'frontchannel', 'admin'].map(async (way) => expect(await ENDINGS[way](fleet, live)).toBe(503)),
  ]);
  expect(logout.json().detail).toContain('not signed out');
  await fleet.server[mend]();
  await answersOnBoth(fleet, 200, live);
  await answersOnBoth(fleet, 401, ended);

  expect(await stopLoad()).toEqual({ live: [200, 503], ended: [401, 503] });
  expect([...arrivals(fleet, `/${ended.user}`), ...arrivals(fleet, '/outage')]).toEqual([]);
}
