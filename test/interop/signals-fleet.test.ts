import { expect, it } from 'vitest';
import { chooseFleets, closing, describeFleets, startFleet, within } from '../support/fleet.js';
import { pollUntil } from '../support/poll.js';
import { openSession } from '../support/sessions.js';
import { AUDIENCE, startTransmitter } from '../support/transmitter.js';

chooseFleets(['workers', 'redis', 'postgres']);

describeFleets('polled signals', (kind) => {
  it('one process polls, an event by a changed address cuts streams on both, and the other takes over', async () => {
    let transmitter: Awaited<ReturnType<typeof startTransmitter>>;
    const fleet = await startFleet(kind, async ({ provider }) => {
      transmitter = await startTransmitter(provider);
      const signals = { audience: AUDIENCE, issuer: transmitter.issuer, delivery: 'poll' };
      return { providers: { main: { ...provider.config, signals } } };
    });
    const [first, second] = [await openSession(fleet), await openSession(fleet)];
    await fleet.provider.updateUser(first.user, { email: 'moved@example.com' });
    await first.call('/bff/refresh', { method: 'POST' });
    const disabling = (subject) => transmitter.queue(transmitter.sign('risc/account-disabled', subject));
    const [lines, probes] = [await fleet.lines(), await fleet.lines()];
    const sockets = await Promise.all(lines.map((line) => line.webSocket('/api/live', first.cookie)));
    const closed = Promise.all(sockets.map(closing));
    await disabling({ format: 'email', email: 'Moved@example.com' });
    await new Promise((resolve) => Object.assign(transmitter, { onPoll: resolve }));
    await within(1000, 'signal: streams closed', probes, () => closed);
    for (const probe of probes) expect((await probe.call('/api/orders', first.cookie)).status).toBe(401);
    // Each process has a token of its own.
    expect(new Set(transmitter.calls.map(({ authorization }) => authorization)).size).toBe(1);
    expect([transmitter.streams.length, transmitter.callsTo('POST /verify').length]).toEqual([1, 1]);

    const { pid } = fleet.nodes.flatMap((node) => node.logs()).find(({ event }) => event === 'signal');
    const survivor = probes.find((probe) => probe.pid !== pid);
    process.kill(pid, 'SIGKILL');
    const key = await disabling({ format: 'opaque', id: second.user });
    await pollUntil('the next poller', () => !transmitter.waiting.has(key));
    await pollUntil(
      'the end of the session',
      async () => (await second.status('/api/orders', { via: survivor.port })) === 401,
    );
    expect(transmitter.streams).toHaveLength(1);
  });
});
