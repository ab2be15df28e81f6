import { join } from 'node:path';
import { decodeJwt } from 'jose';
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { EmbeddedStore } from '../../src/stores/embedded/embedded-store.js';
import { claimIn, SESSION_KEY, startStack } from '../support/gateway.js';
import { pollUntil } from '../support/poll.js';
import { openSession, type Stack, tokenIn, USERS } from '../support/sessions.js';
import { tempFolder } from '../support/temp.js';

// The provider's tokens last five minutes. It shares this process's clock with the gateway.
const AGING = 250;
const EXPIRED = 301;
const REFRESH = { when: { grant_type: 'refresh_token' } };
const pass = (seconds: number) => vi.setSystemTime(Date.now() + seconds * 1000);

/** A real store. `faults.METHOD` runs before each such write to a session, and may wait or throw. */
const faults = {};
function faultyStore() {
  const store = new EmbeddedStore(join(tempFolder(), 'store'));
  for (const method of ['replace', 'extend']) {
    const write = store[method].bind(store);
    store[method] = async (key, ...rest) => {
      const land = () => write(key, ...rest);
      return key.startsWith('s:') && faults[method] ? faults[method](land) : land();
    };
  }
  return store;
}

/** Holds the next write of this kind. Resolves, once it has come, with the function that lets it land. */
const holdNext = (method: string) =>
  new Promise((arrived) => {
    faults[method] = (land) => {
      faults[method] = undefined;
      return new Promise((resolve) => arrived(() => land().then(resolve)));
    };
  });

let stack: Stack;
let provider: Stack['provider'];
let upstream: Stack['upstream'];
beforeAll(async () => {
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true });
  stack = await startStack({
    provider: { users: USERS },
    settings: { timeout: '3s' },
    hooks: { store: faultyStore() },
    config: ({ upstream }) => ({
      session: { keys: [SESSION_KEY] },
      routes: [
        { path: '/api', api: `${upstream.url}/v1` },
        { path: '/admin', api: upstream.url, require: { roles: ['admin'] } },
        { path: '/maybe', api: upstream.url, auth: 'optional' },
      ],
    }),
  });
  ({ provider, upstream } = stack);
});
afterEach(() => {
  provider.heal();
  upstream.reset();
  Object.assign(faults, { replace: undefined, extend: undefined });
});
afterAll(() => void vi.useRealTimers());

async function expiredSession(options?) {
  const session = await openSession(stack, options);
  pass(EXPIRED);
  return session;
}

const many = (count: number, call) => Promise.all(Array.from({ length: count }, (_, index) => call(index)));
const asked = (session) => pollUntil('the refresh', () => session.refreshes()[0]);
const answered = (session) => pollUntil('its answer', () => session.refreshes()[0].response);
const audits = (session, event) => stack.logs.filter((line) => line.session === session.id && line.event === event);

async function expectEnded(session) {
  upstream.reset();
  for (const path of ['/api/orders', '/bff/user', '/bff/sessions']) expect(await session.status(path)).toBe(401);
  expect(await session.status('/bff/refresh', { method: 'POST' })).toBe(401);
  expect((await stack.gateway.listSessions({ sub: session.user })).sessions).toEqual([]);
  expect(upstream.requests).toEqual([]);
}

describe('a refresh', () => {
  it('happens once for each session, however many calls of however many users wait', async () => {
    const sessions = [await openSession(stack), await expiredSession()];
    const replies = await many(40, (index) => sessions[index % 2].call());
    expect(sessions.map((session) => session.refreshes().length)).toEqual([1, 1]);
    const wanted = sessions.map((session) => session.refreshes()[0].response.access_token);
    expect(replies.map(tokenIn)).toEqual(replies.map((_, index) => wanted[index % 2]));
  });

  it('is saved although its caller has left', async () => {
    const session = await expiredSession();
    const lift = provider.fail('token', { stall: true, after: true });
    const leaving = new AbortController();
    const call = session.call('/api/left', { signal: leaving.signal });
    const { access_token } = await asked(session).then(() => answered(session));
    leaving.abort();
    await expect(call).rejects.toThrow();
    await pollUntil('the gateway to notice', () => stack.logs.some(({ path }) => path === '/api/left'));
    lift();
    await pollUntil('the save', () => audits(session, 'refresh')[0]);
    expect(tokenIn(await session.call())).toBe(access_token);
    expect(session.refreshes()).toHaveLength(1);
  });

  it('starts shortly before the token expires, and keeps no call waiting', async () => {
    const session = await openSession(stack);
    pass(AGING);
    const lift = provider.fail('token', { stall: true });
    expect(tokenIn(await session.call())).toBe(session.tokens.access_token);
    await asked(session);
    lift();
    const { access_token } = await answered(session);
    await expect.poll(async () => tokenIn(await session.call())).toBe(access_token);
    expect(session.refreshes()).toHaveLength(1);
  });

  it('does not happen per call when tokens live shorter than the usual margin', async () => {
    provider.rewrite('token', (json) => ({ ...json, expires_in: 30 }));
    const session = await openSession(stack);
    for (const expected of [0, 1]) {
      for (let count = 0; count < 5; count++) expect(await session.status()).toBe(200);
      expect(session.refreshes()).toHaveLength(expected);
      pass(31);
    }
  });

  it('keeps the ID token, refresh token and lifetime that a response omits', async () => {
    const session = await expiredSession();
    // The provider itself is not asked, so the refresh token stays good.
    provider.fail('token', { status: 200, body: { access_token: 'opaque', token_type: 'Bearer' }, times: 1 });
    expect(tokenIn(await session.call())).toBe('opaque');
    expect(claimIn(await session.call('/bff/user'), 'sub')).toBe(session.user);
    pass(EXPIRED);
    expect(decodeJwt(tokenIn(await session.call())).sub).toBe(session.user);
    const sent = session.refreshes().map(({ params }) => params.refresh_token);
    expect(sent).toEqual([session.tokens.refresh_token, session.tokens.refresh_token]);
  });

  it('does not depend on the ID token being unexpired', async () => {
    const session = await openSession(stack);
    provider.rewrite('token', (json) => ({ ...json, id_token: undefined }));
    for (const _ of [1, 2, 3]) {
      pass(EXPIRED);
      expect(await session.status()).toBe(200);
    }
    const { location } = (await session.call('/bff/logout')).headers;
    expect(new URL(location).searchParams.get('id_token_hint')).toBe(session.tokens.id_token);
  });

  it('lets the rules see new claims on the very call that caused it', async () => {
    const session = await expiredSession();
    await provider.updateUser(session.user, { roles: ['admin'] });
    expect(await session.status('/admin')).toBe(200);
    await provider.updateUser(session.user, { roles: [] });
    pass(EXPIRED);
    expect(await session.status('/admin')).toBe(403);
    expect(upstream.requests).toHaveLength(1);
  });

  it('does not let the old ID token bring back a role that userinfo no longer names', async () => {
    provider.rewrite(
      'token',
      async (json) => ({ ...json, id_token: await provider.sign({ ...decodeJwt(json.id_token), roles: ['admin'] }) }),
      { times: 1 },
    );
    provider.rewrite('userinfo', (json) => ({ ...json, roles: ['admin'] }), { times: 1 });
    const session = await openSession(stack);
    expect(await session.status('/admin')).toBe(200);
    provider.rewrite('token', ({ id_token, ...json }) => json);
    provider.rewrite('userinfo', ({ roles, ...json }) => json);
    for (const refreshes of [1, 2]) {
      pass(EXPIRED);
      expect([await session.status('/admin'), session.refreshes().length]).toEqual([403, refreshes]);
    }
  });
});

describe('the session ends', () => {
  it('when the provider refuses its refresh token, and every endpoint agrees', async () => {
    const session = await expiredSession();
    provider.revokeGrants(session.user);
    for (const reply of await many(10, () => session.call()))
      expect(reply.json()).toMatchObject({ status: 401, code: 'unauthenticated', loginUrl: '/bff/login' });
    expect(upstream.requests).toEqual([]);
    expect(session.refreshes()).toHaveLength(1);
    await expectEnded(session);
  });

  it('and a route with optional sign-in goes on without it', async () => {
    const session = await expiredSession();
    provider.revokeGrants(session.user);
    expect((await session.call('/maybe')).json().headers).not.toHaveProperty('authorization');
    await expectEnded(session);
  });

  it.each([
    ['ID token', 'token', async (json) => ({ ...json, id_token: await provider.sign({ sub: 'eve', aud: 'gateway' }) })],
    ['userinfo', 'userinfo', (json) => ({ ...json, sub: 'eve' })],
  ])('when a refreshed %s names another user, and the new token is revoked', async (_name, endpoint, change) => {
    const session = await expiredSession();
    provider.rewrite(endpoint, change);
    expect(await session.status()).toBe(401);
    expect(upstream.requests).toEqual([]);
    await expectEnded(session);
    await expect.poll(provider.revocations).toContain(session.refreshes()[0].response.refresh_token);
  });

  it('when its access token expires and there is no refresh token', async () => {
    const session = await openSession(stack, { change: (json) => delete json.refresh_token });
    pass(AGING);
    expect(await session.status('/bff/refresh', { method: 'POST' })).toBe(200);
    expect(tokenIn(await session.call())).toBe(session.tokens.access_token);
    pass(EXPIRED - AGING);
    expect((await session.call()).json()).toMatchObject({ status: 401, loginUrl: '/bff/login' });
    expect(upstream.requests).toHaveLength(1);
    await expectEnded(session);
  });
});

describe('the session stays', () => {
  it.each([
    ['a 500', { status: 500 }],
    ['a 429', { status: 429, body: { error: 'invalid_grant' } }],
    ["a proxy's error page", { status: 400, body: '<h1>Bad request</h1>' }],
    ['a reset connection', { reset: true }],
  ])('through %s: the old token serves while it is valid, then calls get 503', async (_name, fault) => {
    const session = await openSession(stack);
    provider.fail('token', fault);
    pass(AGING);
    expect(tokenIn(await session.call())).toBe(session.tokens.access_token);
    await pollUntil('the failure', () => audits(session, 'refresh_failed')[0]);
    expect(tokenIn(await session.call())).toBe(session.tokens.access_token);
    pass(EXPIRED - AGING);
    const refused = await session.call();
    expect(refused.json()).toMatchObject({ status: 503, code: 'provider_unavailable' });
    expect([refused.headers['retry-after'], refused.headers['set-cookie']]).toEqual([expect.any(String), undefined]);
    expect(upstream.requests).toHaveLength(2);
    expect(await session.status('/bff/user')).toBe(200);
    provider.heal();
    expect(await session.status()).toBe(200);
  });

  it('when the reply comes after its callers have given up, and that reply is used', async () => {
    const session = await expiredSession();
    const lift = provider.fail('token', { stall: true, after: true });
    expect((await session.call()).json().code).toBe('provider_unavailable');
    expect(upstream.requests).toEqual([]);
    lift();
    await expect.poll(session.status).toBe(200);
    expect(session.refreshes()).toHaveLength(1);
  });

  it("when the provider refuses the gateway's own credentials", async () => {
    const session = await expiredSession();
    provider.fail('token', { status: 401, body: { error: 'invalid_client' }, times: 2 });
    expect((await session.call()).json()).toMatchObject({ status: 502, code: 'token_unavailable' });
    expect(upstream.requests).toEqual([]);
    expect(await session.status('/bff/user')).toBe(200);
  });

  it.each([
    ['no access token', { access_token: undefined }],
    ['a broken ID token', { id_token: 'not.a.token' }],
  ])('and keeps the rotated refresh token of a reply with %s', async (_name, damage) => {
    const session = await expiredSession();
    provider.rewrite('token', (json) => ({ ...json, ...damage }), { ...REFRESH, times: 1 });
    expect(await session.status()).toBeGreaterThanOrEqual(502);
    expect(upstream.requests).toEqual([]);
    await expect.poll(session.status).toBe(200);
    expect(session.refreshes().map(({ status }) => status)).toEqual([200, 200]);
  });

  it.each([
    ['fails', () => Promise.reject(new Error('down'))],
    ['stores the write but loses its answer', (land) => land().then(() => Promise.reject(new Error('lost')))],
  ])('when the store %s just after the provider rotated the token', async (_name, fault) => {
    const session = await expiredSession();
    faults.replace = fault;
    expect((await session.call()).json()).toMatchObject({ status: 503, code: 'store_unavailable' });
    expect(upstream.requests).toEqual([]);
    faults.replace = undefined;
    await expect.poll(session.status).toBe(200);
    expect(session.refreshes()).toHaveLength(1);
    pass(EXPIRED);
    expect(await session.status()).toBe(200);
  });

  it('and sends no token upstream that expired while it could not be saved', async () => {
    const session = await expiredSession();
    faults.replace = () => Promise.reject(new Error('down'));
    expect(await session.status()).toBe(503);
    pass(EXPIRED);
    faults.replace = undefined;
    await expect.poll(session.status).toBe(200);
    expect(decodeJwt(tokenIn(await session.call())).exp).toBeGreaterThan(Date.now() / 1000);
  });
});

describe('a write that lands after logout', () => {
  it.each([
    [
      'the provider is still answering',
      async (session) => {
        const lift = provider.fail('token', { stall: true, after: true });
        await asked(session).then(() => answered(session));
        return lift;
      },
    ],
    ['the new token is on its way to the store', () => holdNext('replace')],
  ])('leaves the session ended and revokes the fresh token, when %s', async (_name, hold) => {
    const session = await expiredSession();
    const holding = hold(session);
    const call = session.call();
    const release = await holding;
    expect(await session.status('/bff/logout')).toBe(302);
    await release();
    expect((await call).status).toBe(401);
    expect(upstream.requests).toEqual([]);
    await expect.poll(provider.revocations).toContain(session.refreshes()[0].response.refresh_token);
    await expectEnded(session);
  });

  it('leaves the session ended when it records activity', async () => {
    const session = await openSession(stack);
    pass(100);
    const holding = holdNext('extend');
    expect(await session.status()).toBe(200);
    const release = await holding;
    await session.call('/bff/logout');
    await release();
    await expectEnded(session);
  });
});

it('logs no token, code, cookie or secret, even if the provider quotes one in its error', async () => {
  const session = await expiredSession();
  const body = { error: 'invalid_grant', error_description: `No such token: ${session.tokens.refresh_token}` };
  provider.fail('token', { status: 400, body });
  expect(await session.status()).toBe(401);
  expect(audits(session, 'refresh_failed')).toMatchObject([{ reason: expect.stringContaining('No such token') }]);
  const logged = JSON.stringify(stack.logs);
  expect(provider.leaksIn(logged + session.browser.seen(({ url }) => url.includes('/api/')))).toEqual([]);
  expect(logged).not.toContain(session.secret);
});
