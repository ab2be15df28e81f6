import { once } from 'node:events';
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { WebSocket } from 'ws';
import { SESSION_KEY, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { ADMIN_TOKEN, ENDINGS, openSession, postLogoutToken, type Stack, USERS } from '../support/sessions.js';

const MINUTE = 60;
const EXPIRED = 301;
const REFRESH = { when: { grant_type: 'refresh_token' } };
const pass = (seconds: number) => vi.setSystemTime(Date.now() + seconds * 1000);
const forADay = (json) => Object.assign(json, { expires_in: 86_400 });

let stack: Stack;
let provider: Stack['provider'];
let upstream: Stack['upstream'];
beforeAll(async () => {
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true });
  stack = await startStack({
    provider: { users: USERS.map((user) => ({ ...user, roles: ['staff'], claims: { tid: 'north' } })) },
    config: async ({ upstream: { url } }) => ({
      session: { keys: [SESSION_KEY], idleTimeout: '24h' },
      admin: { listen: await freePort(), token: ADMIN_TOKEN },
      routes: [
        { path: '/page', app: url, auth: 'session' },
        { path: '/staff', app: url, auth: 'session', require: { roles: 'staff' } },
        { path: '/named', app: url, auth: 'session', claimHeaders: { 'X-Roles': 'roles' } },
        { path: '/corp', app: url, auth: 'session', require: { emailDomains: 'corp.test' } },
        { path: '/client', api: url, token: 'client' },
        { path: '/scoped', api: url, token: { scopes: 'openid' } },
        { path: '/api', api: url },
      ],
    }),
  });
  ({ provider, upstream } = stack);
});
afterEach(() => {
  provider.heal();
  upstream.reset();
  stack.gateway.reload(stack.settings);
});
afterAll(() => void vi.useRealTimers());

const reloadWith = (keys, more = {}) =>
  stack.gateway.reload({ ...stack.settings, providers: { main: { ...provider.config, ...keys } }, ...more });
const statusesOf = async (session, ...paths) => {
  const statuses = [];
  for (const path of paths) statuses.push(await session.status(path));
  return statuses;
};
const isListed = async ({ user }) => (await stack.gateway.listSessions({ sub: user })).sessions.length > 0;

describe('a removed user', () => {
  it.each(['/page', '/client', '/scoped', '/bff/user'])('is out at %s once the token has expired', async (path) => {
    reloadWith({ require: { roles: 'staff' } });
    const session = await openSession(stack);
    expect(await session.status(path)).toBe(200);
    await provider.updateUser(session.user, { roles: [] });
    pass(EXPIRED);
    upstream.reset();
    expect([await session.status(path), upstream.requests, await isListed(session)]).toEqual([401, [], false]);
  });

  it('is out after claimsMaxAge, though the token lasts a day', async () => {
    const session = await openSession(stack, { change: forADay });
    provider.revokeGrants(session.user);
    pass(59 * MINUTE);
    expect([await session.status('/api'), session.refreshes()]).toEqual([200, []]);
    pass(2 * MINUTE);
    expect([await session.status('/api'), upstream.requests.length]).toEqual([401, 1]);
  });

  it.each([
    ['/api', ({ user }) => provider.revokeGrants(user), false],
    ['/staff', ({ user }) => provider.updateUser(user, { roles: [] }), true],
  ])('loses an open WebSocket at %s after claimsMaxAge', async (path, remove, staysSignedIn) => {
    const session = await openSession(stack, { change: forADay });
    const socket = new WebSocket(`ws://127.0.0.1:${stack.port}${path}`, {
      origin: stack.url,
      headers: { cookie: session.cookie },
    });
    await once(
      socket.on('error', () => {}),
      'open',
    );
    await remove(session);
    pass(61 * MINUTE);
    await once(socket, 'close');
    expect(await isListed(session)).toBe(staysSignedIn);
  });

  it.each([
    ['tenants', { tenants: 'north' }, { tenants: 'south' }],
    ['require', { require: { roles: 'staff' } }, { require: { roles: 'board' } }],
  ])('is out as soon as a reload narrows %s, and back if that was a slip', async (_key, before, after) => {
    reloadWith(before);
    const lift = provider.rewrite('token', async (json) => {
      const claims = JSON.parse(Buffer.from(json.id_token.split('.')[1], 'base64url').toString());
      return { ...json, id_token: await provider.sign({ ...claims, tid: 'north' }) };
    });
    const session = await openSession(stack);
    lift();
    reloadWith(after);
    expect([await statusesOf(session, '/page', '/api', '/bff/user'), upstream.requests]).toEqual([[401, 401, 401], []]);
    reloadWith(before);
    expect(await session.status('/page')).toBe(200);
  });
});

describe('claims that cannot be renewed', () => {
  it.each([
    ['a 429 from the token endpoint', 'token', { status: 429 }],
    ["a firewall's page", 'token', { status: 403, body: '<h1>Blocked</h1>' }],
    ['our own wrong secret', 'token', { status: 401, body: { error: 'invalid_client' } }],
    ['a 403 from userinfo', 'userinfo', { status: 403 }],
  ])('through %s count for claimsGrace, and then only where they decide nothing', async (_name, endpoint, fault) => {
    const session = await openSession(stack);
    // As at providers that keep the roles in userinfo alone.
    provider.rewrite('token', (json) => ({ ...json, id_token: undefined }), REFRESH);
    provider.fail(endpoint, fault);
    pass(EXPIRED + 8 * MINUTE);
    expect(await statusesOf(session, '/staff', '/named', '/page')).toEqual([200, 200, 200]);
    pass(3 * MINUTE);
    upstream.reset();
    expect([await statusesOf(session, '/staff', '/named'), upstream.requests]).toEqual([[503, 503], []]);
    expect(await statusesOf(session, '/page', '/bff/user')).toEqual([200, 200]);
    expect(session.refreshes().filter(({ status }) => status === 200).length).toBeLessThan(3);
    provider.heal();
    pass(11);
    await expect.poll(() => session.status('/staff')).toBe(200);
  });

  it('decide on every route where the provider has a require', async () => {
    reloadWith({ require: { roles: 'staff' }, claimsGrace: '1m' });
    const session = await openSession(stack);
    provider.fail('token', { status: 503 });
    pass(EXPIRED + MINUTE);
    expect([await session.status('/page'), upstream.requests, await isListed(session)]).toEqual([503, [], true]);
  });

  it.each([
    ['a claims challenge', { error: 'invalid_grant', claims: '{"access_token":{"acrs":{"value":"c1"}}}' }],
    ['interaction_required', { error: 'interaction_required' }],
  ])('do not count at all after %s, and the session stays for its step-up', async (_name, body) => {
    const session = await openSession(stack);
    provider.fail('token', { status: 400, body });
    pass(EXPIRED);
    for (const path of ['/staff', '/page']) expect((await session.call(path)).json().code).toBe('step_up_required');
    await expect(stack.gateway.findUser(session.id)).rejects.toMatchObject({ code: 'step_up_required' });
    expect([upstream.requests, await isListed(session)]).toEqual([[], true]);
  });
});

it('an old email_verified does not vouch for a new address while userinfo is down', async () => {
  await provider.updateUser('erin', { email: 'erin@home.test' });
  const session = await openSession(stack, { user: 'erin' });
  const id_token = await provider.sign({ sub: 'erin', aud: 'gateway', email: 'boss@corp.test', exp: 2e9 });
  provider.rewrite('token', (json) => ({ ...json, id_token }));
  provider.fail('userinfo', { status: 503 });
  pass(EXPIRED);
  expect([await session.status('/corp'), upstream.requests]).toEqual([403, []]);
});

it.each([
  ['a new sign-in', (session) => session.browser.signIn(stack.url, { user: session.user })],
  ['an administrator', ({ user }) => stack.gateway.endSessions({ sub: user })],
])('a session that cannot be used just now is ended for good by %s', async (name, end) => {
  const session = await openSession(stack);
  const isByAdmin = name === 'an administrator';
  if (isByAdmin) reloadWith({ require: { roles: 'board' } });
  else reloadWith({}, { session: { ...stack.settings.session, keys: ['another-key-that-opens-no-stored-session'] } });
  await end(session);
  reloadWith({});
  expect(await session.status('/page')).toBe(401);
  if (isByAdmin) await expect.poll(provider.revocations).toContain(session.tokens.refresh_token);
});

describe('a refresh that is due', () => {
  it.each([
    [
      400,
      {
        error: 'invalid_request',
        error_description: 'Refresh token is invalid or has been claimed by another client.',
      },
    ],
    [400, { error: 'The token has expired' }],
    [401, { error: { code: 190 } }],
    [403, { error: 'unauthorized', error_description: 'user is blocked' }],
  ])('ends the session on %i %j', async (status, body) => {
    const session = await openSession(stack);
    provider.fail('token', { status, body });
    expect([await session.status('/bff/refresh', { method: 'POST' }), await isListed(session)]).toEqual([502, true]);
    pass(EXPIRED);
    await expect.poll(() => session.status('/bff/user')).toBe(401);
    expect([await session.status('/api'), upstream.requests, await isListed(session)]).toEqual([401, [], false]);
  });

  it.each([
    [400, { error: 'unauthorized_client' }],
    [401, { error: 'access_denied', error_description: 'Unauthorized' }],
    [400, { error: 'invalid_request', error_description: 'client_secret is missing' }],
    [400, { error: 'use_dpop_nonce' }],
    [403, { error: 'rate_limit_exceeded' }],
    [400, { error: 'temporarily_unavailable' }],
    [403, { message: 'Forbidden' }],
    [403, { error: 'access_denied', error_description: 'Rate limit exceeded' }],
    [400, { error: 'invalid_request', error_description: 'DPoP proof is missing' }],
    [401, '<h1>Blocked</h1>'],
    [404, { error: 'not_found' }],
  ])('leaves the session on %i %j', async (status, body) => {
    const session = await openSession(stack);
    provider.fail('token', { status, body, headers: { 'www-authenticate': 'Bearer error="invalid_token"' } });
    pass(EXPIRED);
    expect(await session.status('/api')).toBeGreaterThanOrEqual(502);
    expect([await session.status('/page'), await isListed(session)]).toEqual([200, true]);
  });

  it('is refused if its ID token is from another issuer', async () => {
    const session = await openSession(stack);
    const id_token = await provider.sign({ sub: session.user, aud: 'gateway', iss: 'https://other.test', exp: 2e9 });
    provider.rewrite('token', (json) => ({ ...json, id_token }));
    pass(EXPIRED);
    expect([await session.status('/api'), upstream.requests]).toEqual([502, []]);
  });
});

describe('a session that is ended while it cannot be opened stays ended', () => {
  const endings = {
    ...ENDINGS,
    'admin, by user': async (_stack, { user }) => stack.gateway.endSessions({ sub: user }),
    'backchannel, by user': async (_stack, { user }) =>
      postLogoutToken(stack.port, await provider.logoutToken({ sub: user })),
  };
  it.each(Object.keys(endings))('by %s', async (way) => {
    const [session, bystander] = [await openSession(stack), await openSession(stack)];
    reloadWith({}, { session: { ...stack.settings.session, keys: ['another-key-that-opens-no-stored-session'] } });
    await endings[way](stack, session);
    reloadWith({});
    expect([await session.status('/page'), await bystander.status('/page')]).toEqual([401, 200]);
  });
});

it.each([{ clientId: 'another' }, { issuer: 'http://localhost:1' }])(
  'a session is of no use under %j',
  async (keys) => {
    const session = await openSession(stack);
    reloadWith(keys);
    expect([await statusesOf(session, '/page', '/api'), upstream.requests]).toEqual([[401, 401], []]);
  },
);
