import { once } from 'node:events';
import http from 'node:http';
import { join } from 'node:path';
import express from 'express';
import { decodeJwt } from 'jose';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import { ConfigError, createGateway, loadConfig, Refusal } from '../../src/index.js';
import { atEnd, claimIn, SESSION_KEY, startGateway, startStack } from '../support/gateway.js';
import { sendRaw } from '../support/raw.js';
import { tempFolder } from '../support/temp.js';
import { HOSTS } from './hosts.js';
import { createMapStore } from './map-store.js';

type Stack = Awaited<ReturnType<typeof startStack>>;
const SIBLING = 'http://localhost:3999';

const tokenIn = ({ headers }) => headers.authorization.slice('Bearer '.length);
const closeAtEnd = (server) => atEnd(() => server.close().closeAllConnections());
const signOut = (browser, { url }) => browser.call(`${url}/bff/logout`, { method: 'POST' });

/** Resolves with the open socket, or with the status of the refusal. */
function connect({ url, port }, path, browser?, origin = url) {
  const headers = browser && { cookie: browser.cookieHeader(url) };
  const socket = new WebSocket(`ws://127.0.0.1:${port}${path}`, { origin, headers });
  return new Promise((resolve, reject) => {
    socket.on('open', () => resolve(socket)).on('error', reject);
    socket.on('unexpected-response', (_request, response) => resolve(response.resume().statusCode));
  });
}

async function ask(socket, message = 'hello') {
  socket.send(message);
  return String((await once(socket, 'message'))[0]);
}

describe.each(Object.keys(HOSTS))('mounted in %s', (name) => {
  const reached = [];
  const users = [];
  let stack: Stack;
  let alice: ReturnType<Stack['visitor']>;
  let url: string;

  beforeAll(async () => {
    stack = await startStack({ hooks: { listen: false }, config: { allowedOrigins: [SIBLING] } });
    url = stack.url;
    closeAtEnd(await HOSTS[name]({ ...stack, reached, users }));
    alice = await stack.signIn();
  });

  beforeEach(() => {
    reached.length = 0;
    stack.upstream.reset();
  });

  it('serves endpoints and routes, and leaves other paths to the host', async () => {
    expect(claimIn(await alice.call(`${url}/bff/user`), 'sub')).toBe('alice');
    const headers = { 'content-type': 'application/json' };
    const call = (await alice.call(`${url}/api/orders`, { method: 'POST', headers, body: '{ "a": 1 }' })).json();
    expect([call.url, call.body, decodeJwt(tokenIn(call)).sub]).toEqual(['/v1/orders', '{ "a": 1 }', 'alice']);
    expect((await alice.call(`${url}/other`)).text).toBe('the host has no such path');
  });

  it("keeps every cookie, the host's and the upstream's, and puts its own cache rule in place of the host's", async () => {
    stack.upstream.handler = (_request, response) => response.setHeader('set-cookie', ['a=1', 'b=2']).end();
    expect((await alice.call(`${url}/api/x`)).headers).toMatchObject({
      'set-cookie': ['host=1', 'a=1', 'b=2'],
      'x-host': 'yes',
      'cache-control': 'private, no-store',
      vary: 'Accept-Language, Origin',
    });
  });

  it('lets a local API read the user, once for each call', async () => {
    const reply = await alice.call(`${url}/local/me`, { method: 'POST' });
    expect(reply.json().user).toMatchObject({
      sub: 'alice',
      roles: ['admin', 'user'],
      claims: { name: 'Alice Sample' },
    });
    expect(reply.json().user.scopes).toContain('openid');
    expect(reply.headers['cache-control']).toBe('private, no-store');
    expect(stack.provider.leaksIn(reply.text)).toEqual([]);
    expect(reached).toEqual(['me']);
    const requestId = reply.headers['x-request-id'];
    await expect.poll(() => stack.logs.filter((log) => log.requestId === requestId)).toMatchObject([{ status: 200 }]);
  });

  it("takes the browser's word for a script's call to a local API, and not for a form or a ping", async () => {
    const post = async (mode, dest, type) => {
      const metadata = { 'sec-fetch-site': 'same-origin', 'sec-fetch-mode': mode, 'sec-fetch-dest': dest };
      const headers = { ...metadata, 'x-csrf': undefined, 'content-type': type };
      return (await alice.call(`${url}/local/me`, { method: 'POST', headers })).status;
    };
    expect([await post('navigate', 'document', 'text/plain'), await post('no-cors', 'empty', 'text/ping')]).toEqual([
      403, 403,
    ]);
    expect(reached).toEqual([]);
    expect(await post('cors', 'empty', 'text/plain')).toBe(200);
  });

  it('refuses a local call as a route would, never with a redirect', async () => {
    const bob = await stack.signIn({ user: 'bob' });
    const noProof = { 'x-csrf': undefined, 'sec-fetch-site': undefined, origin: undefined };
    const refusals = [
      [await stack.visitor().call(`${url}/local/me`), 401, 'unauthenticated'],
      [await alice.call(`${url}/local/me`, { method: 'POST', headers: noProof }), 403, 'csrf'],
      [await alice.call(`${url}/local/me`, { from: 'http://localhost:1/' }), 403, 'csrf'],
      [await bob.call(`${url}/local/admin`), 403, 'forbidden'],
      [await alice.call(`${url}/local/recent`), 401, 'step_up_required'],
      [await alice.call(`${url}/local/machine`), 401, 'unauthenticated'],
    ];
    for (const [reply, status, code] of refusals) expect([reply.status, reply.json().code]).toEqual([status, code]);
    expect(await stack.visitor().navigate(`${url}/local/me`)).toMatchObject({ status: 401, url: `${url}/local/me` });
    expect(reached).toEqual([]);
    expect((await alice.call(`${url}/local/admin`)).status).toBe(200);
  });

  it('admits an anonymous caller or a bearer token where the rules say so', async () => {
    const guest = stack.visitor();
    expect((await guest.call(`${url}/local/maybe`)).json()).toEqual({ user: null });
    const headers = { authorization: `Bearer ${await stack.provider.accessToken({ sub: 'robot' })}` };
    expect((await guest.call(`${url}/local/machine`, { headers })).json().user.sub).toBe('robot');
  });

  it('opens a local API to an allowed origin', async () => {
    const from = `${SIBLING}/`;
    const headers = { 'access-control-request-method': 'PUT', 'access-control-request-headers': 'x-csrf' };
    for (const options of [{ method: 'OPTIONS', headers }, { method: 'PUT' }]) {
      const reply = await alice.call(`${url}/local/me`, { from, ...options });
      expect([reply.status < 300, reply.headers['access-control-allow-origin']]).toEqual([true, SIBLING]);
    }
    expect(reached).toEqual(['me']);
  });

  it("sends a visitor of the host's page to sign-in and back, and takes forms only from its own origin", async () => {
    const bob = stack.visitor();
    const page = await bob.answerProvider(await bob.navigate(`${url}/account?tab=2`), { user: 'bob' });
    expect([page.url, page.json().user.sub]).toEqual([`${url}/account?tab=2`, 'bob']);
    expect((await bob.navigate(`${url}/account`, { method: 'POST', from: 'http://localhost:1/' })).status).toBe(403);
    expect((await bob.navigate(`${url}/account`, { method: 'POST', from: page.url })).status).toBe(200);
    expect(reached).toEqual(['account', 'account']);
  });

  it("calls a remote API with the user's token, and passes its demand for step-up on", async () => {
    expect(decodeJwt(tokenIn((await alice.call(`${url}/local/remote`)).json())).sub).toBe('alice');
    const challenge = 'Bearer error="insufficient_user_authentication", acr_values="mfa"';
    stack.upstream.handler = (_request, response) => response.writeHead(401, { 'www-authenticate': challenge }).end();
    expect((await alice.call(`${url}/local/remote`)).json()).toMatchObject({
      code: 'step_up_required',
      loginUrl: expect.stringContaining('acr_values=mfa'),
    });
  });

  it("leaves the host's own errors to the host", async () => {
    stack.upstream.handler = (_request, response) => response.end('not JSON');
    expect(await alice.call(`${url}/local/remote`)).toMatchObject({ status: 500, text: 'the host failed' });
  });

  it("refuses a WebSocket without a session or from another origin, on a route and of the host's own", async () => {
    for (const path of ['/api/live', '/live']) {
      expect(await connect(stack, path)).toBe(401);
      expect(await connect(stack, path, alice, 'http://localhost:1')).toBe(403);
    }
    expect([reached, stack.upstream.requests]).toEqual([[], []]);
  });

  it('gives a long-lived connection a fresh token, and closes it at logout', async () => {
    const carol = await stack.signIn({ user: 'carol' });
    const [proxied, own] = await Promise.all(['/api/live', '/live'].map((path) => connect(stack, path, carol)));
    expect(await ask(proxied)).toBe('hello');
    const first = tokenIn(JSON.parse(await ask(own)));
    await carol.call(`${url}/bff/refresh`, { method: 'POST' });
    const second = stack.provider.refreshes().at(-1).response.access_token;
    expect(second).not.toBe(first);
    expect(tokenIn(JSON.parse(await ask(own)))).toBe(second);
    expect(await users.at(-1).accessToken()).toBe(second);

    await Promise.all([once(proxied, 'close'), once(own, 'close'), signOut(carol, stack)]);
    stack.upstream.reset();
    await expect(users.at(-1).accessToken()).rejects.toMatchObject({ code: 'unauthenticated' });
    await expect(users.at(-1).fetch(stack.upstream.url)).rejects.toBeInstanceOf(Refusal);
    expect(stack.upstream.requests).toEqual([]);
  });

  it('takes an offer of h2c for an ordinary request, not for a WebSocket', async () => {
    const head = `HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: h2c\r\nX-CSRF: 1\r\nCookie: ${alice.cookieHeader(url)}`;
    expect((await sendRaw(stack.port, `POST /api/x ${head}\r\nContent-Length: 1\r\n\r\na`)).status).toBe(400);
    expect((await sendRaw(stack.port, `GET /api/x ${head}\r\n\r\n`)).status).toBe(200);
    expect(stack.upstream.requests.map(({ method, headers }) => [method, headers.upgrade])).toEqual([
      ['GET', undefined],
    ]);
  });
});

describe('in Express under a path, with hooks and a store of its own', () => {
  const store = createMapStore();
  const ended = [];
  const behaviour = {};
  let stack: Stack;
  let url: string;

  const sessionIdOf = async (browser) => (await browser.call(`${url}/local/me`)).json().sessionId;
  const statusOf = async (browser) => (await browser.call(`${url}/bff/user`)).status;

  beforeAll(async () => {
    const hooks = {
      listen: false,
      store,
      onClaims: (claims, context) => behaviour.onClaims?.(claims, context),
      onLogoutToken: (notice) => behaviour.onLogoutToken?.(notice),
      onSessionEnd(session, reason) {
        ended.push([session.id, reason]);
        return behaviour.onSessionEnd?.();
      },
    };
    const config = { session: { keys: [SESSION_KEY] }, allowedOrigins: [SIBLING] };
    stack = await startStack({ hooks, config, publicUrl: (port) => `http://localhost:${port}/shop` });
    url = stack.url;
    const { gateway } = stack;
    const shop = express.Router().use('/api/parsed', express.json()).use(gateway.handle);
    shop.get('/unguarded', (request, response) => response.json(gateway.user(request)));
    shop.get(
      '/events',
      gateway.guard({ auth: 'session-or-bearer', bearer: { audience: 'api' } }),
      (_request, response) => response.type('text/event-stream').write('data: open\n\n'),
    );
    shop.get('/id', gateway.guard({ auth: 'session-or-bearer', bearer: { audience: 'api' } }), (request, response) =>
      gateway
        .user(request)
        .fetch(stack.upstream.url, { token: 'id-token' })
        .then(
          ({ status }) => response.json({ status }),
          ({ code }) => response.json({ code }),
        ),
    );
    shop.use('/local', gateway.guard());
    shop.get('/local/me', gateway.guard({ auth: 'none' }), (request, response) => response.json(gateway.user(request)));
    shop.get('/local/admin', gateway.guard({ require: { roles: 'admin' } }), (_request, response) => response.end());
    shop.delete('/local/me', async (request, response) => {
      await gateway.endSessions({ id: gateway.user(request).sessionId });
      if (!request.query.hang) response.send('Goodbye');
    });
    const app = express().use('/shop', shop);
    app.use((error, _request, response, _next) => response.status(500).send(error.message));
    const server = http.createServer(app);
    await once(server.listen(stack.port, '127.0.0.1'), 'listening');
    closeAtEnd(server);
  });

  beforeEach(() => {
    for (const key of Object.keys(behaviour)) delete behaviour[key];
    ended.length = 0;
    store.down = false;
    stack.upstream.reset();
  });

  it('signs in, calls and signs out, with nothing readable in the store', async () => {
    const alice = await stack.signIn();
    expect((await alice.call(`${url}/api/orders`)).json().url).toBe('/v1/orders');
    const stored = [...store.records].map(([key, { value }]) => key + value.toString('latin1')).join();
    expect([stored.includes('alice'), stack.provider.leaksIn(stored)]).toEqual([false, []]);

    const id = await sessionIdOf(alice);
    expect((await stack.gateway.findUser(id)).sub).toBe('alice');
    await signOut(alice, stack);
    expect([ended, await stack.gateway.findUser(id)]).toEqual([[[id, 'logout']], undefined]);
  });

  it('answers 503 while the store is down, and keeps the session', async () => {
    const alice = await stack.signIn();
    store.down = true;
    for (const path of ['/api/x', '/local/me', '/bff/readyz']) expect((await alice.call(url + path)).status).toBe(503);
    expect(stack.upstream.requests).toEqual([]);
    store.down = false;
    expect(await statusOf(alice)).toBe(200);
  });

  it('holds a call to every guard on its way, as one call', async () => {
    const bob = await stack.signIn({ user: 'bob' });
    for (const [path, status] of Object.entries({ me: 200, admin: 403 })) {
      const { headers, ...reply } = await bob.call(`${url}/local/${path}`, { from: `${SIBLING}/` });
      expect([reply.status, headers['access-control-allow-origin']]).toEqual([status, SIBLING]);
      const records = () =>
        stack.logs.filter(({ msg, requestId }) => msg === 'request' && requestId === headers['x-request-id']);
      await expect.poll(records).toMatchObject([{ status }]);
    }
  });

  it("cuts the host's event stream when its session is ended, or its bearer token expires", async () => {
    const carol = await stack.signIn({ user: 'carol' });
    const token = await stack.provider.accessToken({ exp: Math.ceil(Date.now() / 1000) + 1 });
    const streams = [{ authorization: `Bearer ${token}` }, {}].map((headers) =>
      carol.stream(`${url}/events`, { headers }),
    );
    const cuts = (await Promise.all(streams)).map(({ body }) => expect(body.text()).rejects.toThrow());
    const { sessions } = await stack.gateway.listSessions({ sub: 'carol' });
    expect(await stack.gateway.endSessions({ sub: 'carol' })).toBe(1);
    await Promise.all(cuts);
    expect(ended).toEqual([[sessions[0].id, 'admin']]);
    await expect(stack.gateway.endSessions({})).rejects.toThrow('sub, sid or id');
  });

  it('lets a handler that ends its own session answer, but not stay open', async () => {
    const [alice, bob] = await Promise.all([stack.signIn(), stack.signIn({ user: 'bob' })]);
    expect((await alice.call(`${url}/local/me`, { method: 'DELETE' })).text).toBe('Goodbye');
    await expect(bob.call(`${url}/local/me?hang=1`, { method: 'DELETE' })).rejects.toThrow('closed');
  });

  it('refreshes an expired token with no request at hand', async () => {
    stack.provider.rewrite('token', (tokens) => ({ ...tokens, expires_in: 1 }), { times: 1 });
    const { sub } = (await (await stack.signIn({ user: 'carol' })).call(`${url}/local/me`)).json();
    const [{ id }] = (await stack.gateway.listSessions({ sub })).sessions;
    const user = await stack.gateway.findUser(id);
    const first = stack.provider.callsTo('token', { grant_type: 'authorization_code' }).at(-1).response.access_token;
    await expect.poll(() => user.accessToken()).not.toBe(first);
    expect(await user.accessToken()).toBe(stack.provider.refreshes().at(-1).response.access_token);
  });

  it('gets a token for another API, and replaces one that the API refuses', async () => {
    const user = await stack.gateway.findUser(await sessionIdOf(await stack.signIn()));
    const token = { type: 'exchange', audience: 'billing' };
    expect(decodeJwt(await user.accessToken(token))).toMatchObject({ sub: 'alice', aud: 'billing' });
    await expect(user.accessToken('users')).rejects.toBeInstanceOf(ConfigError);

    const refused = await user.accessToken();
    stack.upstream.handler = (request, response, echo) =>
      tokenIn(request) === refused
        ? response.writeHead(401, { 'www-authenticate': 'Bearer error="invalid_token"' }).end()
        : echo();
    const call = await (await user.fetch(stack.upstream.url, { method: 'POST', body: 'again' })).json();
    expect([call.body, tokenIn(call)]).toEqual(['again', stack.provider.refreshes().at(-1).response.access_token]);
  });

  it('follows no redirect with a token in a header of its own, which fetch would take to another origin', async () => {
    const user = await stack.gateway.findUser(await sessionIdOf(await stack.signIn()));
    stack.upstream.handler = (request, response, echo) =>
      request.url === '/' ? response.writeHead(302, { location: '/elsewhere' }).end() : echo();
    const reply = await user.fetch(stack.upstream.url, { token: { type: 'user', header: 'X-Token' } });
    expect([reply.status, stack.upstream.requests.length]).toEqual([302, 1]);
  });

  it('makes no call with an ID token for a bearer caller, who has none', async () => {
    const headers = { authorization: `Bearer ${await stack.provider.accessToken({ sub: 'robot' })}` };
    expect((await stack.visitor().call(`${url}/id`, { headers })).json()).toEqual({ code: 'token_unavailable' });
    expect(stack.upstream.requests).toEqual([]);
    expect((await (await stack.signIn()).call(`${url}/id`)).json()).toEqual({ status: 200 });
  });

  it('names the mistake when a body parser ran first, or no guard did', async () => {
    const alice = await stack.signIn();
    const headers = { 'content-type': 'application/json' };
    expect((await alice.call(`${url}/api/parsed`, { method: 'POST', headers, body: '{}' })).status).toBe(500);
    await expect.poll(() => JSON.stringify(stack.logs)).toContain('before any body parser');
    expect(stack.upstream.requests).toEqual([]);
    expect((await alice.call(`${url}/unguarded`)).text).toContain('gateway.guard()');
  });

  it('lets onClaims change the claims that rules see, and end the session at a refresh', async () => {
    behaviour.onClaims = async (claims, { provider, reason }) =>
      reason === 'sign-in' && { ...claims, roles: ['admin'], via: provider };
    const bob = await stack.signIn({ user: 'bob' });
    const id = await sessionIdOf(bob);
    expect(claimIn(await bob.call(`${url}/bff/user`), 'via')).toBe('main');
    expect((await bob.call(`${url}/local/admin`)).status).toBe(200);
    await bob.call(`${url}/bff/refresh`, { method: 'POST' });
    expect([await statusOf(bob), ended]).toEqual([401, [[id, 'user_refused']]]);
  });

  it.each([
    ['refuses', () => false, 403],
    ['throws a Refusal', () => Promise.reject(new Refusal('forbidden', 'Your trial is over.')), 403],
    ['fails', () => Promise.reject(new Error('the database is down')), 500],
    ['gives null', () => null, 500],
    ['gives text', () => 'no', 500],
  ])('makes no session when onClaims %s', async (_what, onClaims, status) => {
    behaviour.onClaims = onClaims;
    const bob = stack.visitor();
    const page = await bob.signIn(url, { user: 'bob' });
    expect([page.status, await statusOf(bob)]).toEqual([status, 401]);
    expect(page.text).not.toContain('database');
  });

  it('keeps the claims when onClaims gives true', async () => {
    behaviour.onClaims = ({ email }) => email.endsWith('@example.com');
    expect(claimIn(await (await stack.signIn()).call(`${url}/bff/user`), 'name')).toBe('Alice Sample');
  });

  it.each([
    ['leave the choice to the gateway', () => undefined, 200, [401, 200]],
    ['agree', () => true, 200, [401, 200]],
    ['veto the token', () => false, 400, [200, 200]],
    ['fail', () => Promise.reject(new Error('down')), 500, [200, 200]],
    ['end nothing', () => [], 200, [200, 200]],
    ["end all of the user's sessions", ({ userSessions }) => userSessions, 200, [401, 401]],
  ])('lets onLogoutToken %s', async (_what, decide, status, after) => {
    const browsers = await Promise.all([stack.signIn({ user: 'bob' }), stack.signIn({ user: 'bob' })]);
    const [{ id, sid }] = (await stack.gateway.listSessions({ id: await sessionIdOf(browsers[0]) })).sessions;
    const notices = [];
    behaviour.onLogoutToken = (notice) => notices.push(notice) && decide(notice);
    const body = new URLSearchParams({ logout_token: await stack.provider.logoutToken({ sid, tenant: 'a' }) });
    const response = await fetch(`http://127.0.0.1:${stack.port}/shop/bff/backchannel`, { method: 'POST', body });
    expect([response.status, await Promise.all(browsers.map(statusOf))]).toEqual([status, after]);
    expect(notices).toMatchObject([{ provider: 'main', claims: { tenant: 'a' }, sessions: [{ id }] }]);
  });

  it('signs out even if onSessionEnd fails, and logs that', async () => {
    behaviour.onSessionEnd = () => Promise.reject(new Error('the audit table is full'));
    const alice = await stack.signIn();
    expect([(await signOut(alice, stack)).status, await statusOf(alice)]).toEqual([303, 401]);
    await expect.poll(() => JSON.stringify(stack.logs)).toContain('the audit table is full');
  });

  it('listens by itself, once, and closes the store with the port', async () => {
    const own = createMapStore();
    const { gateway, port } = await startGateway({ ...stack.settings, listen: '127.0.0.1:0' }, { store: own });
    expect((await fetch(`http://127.0.0.1:${port}/shop/bff/readyz`)).status).toBe(200);
    await expect(gateway.listen()).rejects.toThrow('already');
    await gateway.close();
    expect(own.closed).toBe(true);
    await expect(fetch(`http://127.0.0.1:${port}/shop/bff/readyz`)).rejects.toThrow();
  });

  it('names a mistake in its arguments at once', async () => {
    const { settings, gateway } = stack;
    const loaded = loadConfig(join(tempFolder({ 'c.json': JSON.stringify(settings) }), 'c.json'));
    const mistakes = [
      ['coatcheck.yaml', {}, 'await loadConfig'],
      [loaded, {}, 'await loadConfig'],
      [{ ...(await loaded) }, {}, 'adjust'],
      [{}, {}, 'publicUrl'],
      [settings, { onClaim: () => false }, 'no hook onClaim'],
      [settings, { onClaims: true }, 'must be a function'],
      [settings, { store: new Map() }, 'create, replace'],
      [{ ...settings, session: {} }, { store }, 'session.keys'],
    ];
    for (const [config, hooks, message] of mistakes)
      await expect(createGateway(config, hooks)).rejects.toThrow(message);
    expect(() => gateway.guard({ roles: 'admin' })).toThrow('roles');
    expect(() => gateway.guard({ policy: 'staff' })).toThrow('staff');
  });
});

it('hands a handler behind two guards only a user whom the last one accepts', async () => {
  const stack = await startStack({
    hooks: { listen: false },
    config: ({ provider }) => ({ providers: { partner: provider.config, staff: provider.config }, routes: [] }),
  });
  const { gateway, url, port } = stack;
  const name = (request, response) => response.send(gateway.user(request)?.sub ?? 'nobody');
  const host = express()
    .use(gateway.handle)
    .use('/local', gateway.guard({ provider: 'any' }))
    .get('/local/open', gateway.guard({ auth: 'none' }), name)
    .get('/local/staff', gateway.guard({ auth: 'optional', provider: 'staff' }), name);
  closeAtEnd(host.listen(port, '127.0.0.1'));
  const partner = await stack.signIn({ loginPath: '/bff/login?provider=partner' });
  expect((await partner.call(`${url}/local/open`)).text).toBe('alice');
  expect((await partner.call(`${url}/local/staff`)).text).toBe('nobody');
});
