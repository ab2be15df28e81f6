import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { closing, expectEcho, openLine } from '../support/fleet.js';
import { SESSION_KEY, startGatewayProcess, startStack } from '../support/gateway.js';
import { buildLastRelease } from '../support/last-release.js';
import { freePort } from '../support/ports.js';
import { describeWith } from '../support/programs.js';
import { startRedis } from '../support/redis.js';
import { arrivals, expireSoon, openSession, tokenIn, USERS } from '../support/sessions.js';

let cli: string;
beforeAll(async () => {
  cli = await buildLastRelease();
});

describeWith('redis-server', 'the last release and this version on one Redis', () => {
  let stacks: Record<string, Awaited<ReturnType<typeof startStack>>>;

  beforeAll(async () => {
    const session = { store: (await startRedis()).url, keys: [SESSION_KEY] };
    const old = await startStack({ asProcess: true, cli, provider: { users: USERS }, config: { session } });
    const node = await startGatewayProcess({ ...old.settings, listen: `127.0.0.1:${await freePort()}` });
    const visitor = () => old.visitor().route(old.url, node.port);
    // Each takes its own half of the users.
    stacks = { old, new: { ...old, ...node, visitor, usersTaken: USERS.length / 2 } };
  });

  test('the old node is the old version: it has no keys for assertions, and refuses sites', async () => {
    const statusOn = async ({ visitor, url }) => (await visitor().call(`${url}/bff/jwks`)).status;
    expect([await statusOn(stacks.old), await statusOn(stacks.new)]).toEqual([404, 200]);
    const refusing = await startGatewayProcess({ ...stacks.old.settings, sites: {} }, { cli, wait: false });
    expect(await refusing.process.waitForExit()).toMatchObject({ status: 2, output: expect.stringContaining('sites') });
  });

  describe.each([
    ['old', 'new'],
    ['new', 'old'],
  ])('from %s to %s', (from, to) => {
    const ports = () => [stacks[from].port, stacks[to].port];

    test('a session works on the other, also after a refresh there', async () => {
      const session = await openSession(stacks[from]);
      const [here, via] = ports();
      expect(tokenIn(await session.call('/api/orders', { via }))).toBe(session.tokens.access_token);
      expect(await session.status('/bff/refresh', { via, method: 'POST' })).toBe(200);
      const renewed = session.refreshes()[0].response.access_token;
      await expect.poll(async () => tokenIn(await session.call('/api/orders', { via: here }))).toBe(renewed);
    });

    test('a sign-in finishes on the other, at its deep link', async () => {
      const { url, visitor } = stacks[from];
      const browser = visitor();
      const loginPath = `/bff/login?returnUrl=${encodeURIComponent('/basket?item=7')}`;
      const callback = await browser.signInUntilCallback(url, { user: 'u59', loginPath });
      expect((await callback.resume({ via: stacks[to].port })).url).toBe(`${url}/basket?item=7`);
      for (const via of ports()) expect((await browser.call(`${url}/api/orders`, { via })).status).toBe(200);
    });

    test('one refresh, begun here, serves the calls on both', async () => {
      const session = await openSession(stacks[from], { change: expireSoon });
      await sleep(1000);
      stacks[from].provider.fail('token', { delay: 1500, when: { refresh_token: session.tokens.refresh_token } });
      const first = session.call('/api/rush');
      await expect.poll(() => session.refreshes().length).toBe(1);
      const others = Array.from({ length: 20 }, (_, index) => session.call('/api/rush', { via: ports()[index % 2] }));
      const replies = await Promise.all([first, ...others]);
      expect(session.refreshes()).toHaveLength(1);
      expect(new Set(replies.map(tokenIn))).toEqual(new Set([session.refreshes()[0].response.access_token]));
    });

    test('a logout on the other cuts calls and streams on both', async () => {
      const stack = stacks[from];
      const [session, bystander] = [await openSession(stack), await openSession(stack)];
      const onBoth = (open) => Promise.all(ports().map((port) => open(openLine(port, stack.url))));
      const sockets = await onBoth((line) => line.webSocket('/api/live', session.cookie));
      const events = await onBoth((line) => line.stream('/api/events', session.cookie));
      const kept = await onBoth((line) => line.webSocket('/api/live', bystander.cookie));
      expect(events.map(({ statusCode }) => statusCode)).toEqual([200, 200]);
      const closed = Promise.all([...sockets, ...events].map(closing));

      expect(await session.status('/bff/logout', { via: stacks[to].port })).toBe(302);
      await closed;
      for (const via of ports()) expect(await session.status('/api/after', { via })).toBe(401);
      expect(arrivals(stack, '/after')).toEqual([]);
      await Promise.all(kept.map(expectEcho));
    });
  });
});

test('an embedded store of the last release opens, with its key, and a logout there stays', async () => {
  const stack = await startStack({ asProcess: true, cli, provider: { users: USERS } });
  const [kept, ended] = [await openSession(stack), await openSession(stack)];
  await ended.call('/bff/logout');
  expect(await stack.process.stop('SIGTERM')).toMatchObject({ status: 0 });

  await startGatewayProcess(stack.settings);
  expect(tokenIn(await kept.call())).toBe(kept.tokens.access_token);
  expect([await kept.status('/bff/refresh', { method: 'POST' }), await ended.status()]).toEqual([200, 401]);
});
