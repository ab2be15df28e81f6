import { once } from 'node:events';
import http from 'node:http';
import { beforeEach, describe, expect, it } from 'vitest';
import { atEnd, startGateway, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { tempFolder } from '../support/temp.js';
import { clientOf, sessionHeaders } from '../support/wire.js';

const ADMIN = { roles: 'admin' };
const stack = await startStack({
  config: async ({ upstream: { url } }) => ({
    trustedProxies: ['127.0.0.1'],
    forwardAuth: { listen: await freePort() },
    routes: [
      { path: '/', app: url },
      { path: '/admin', host: 'localhost', app: `${url}/admin`, auth: 'session' },
      { path: '/img', host: 'static.example.test', app: `${url}/img` },
      { path: '/tenant', host: '*.example.test', app: `${url}/tenants` },
      { path: '/api', api: `${url}/v1`, claimHeaders: { 'X-User': 'sub' } },
      { path: '/api/own', host: 'localhost', api: url, require: ADMIN },
      { path: '/api/orgs/:id/admin', require: ADMIN },
      { path: '/api/orgs/closed', api: `${url}/closed`, require: { roles: 'nobody' } },
      { path: '/api/orders', methods: 'DELETE', require: ADMIN },
      { path: '/api/teams/:team/files', api: `${url}/teams`, require: ADMIN },
      {
        path: '/files',
        app: tempFolder({
          'index.html': 'home',
          'staff/index.html': 'secret',
          'data.json': 'secret',
          'data.json.gz': 'secret',
        }),
      },
      { path: '/files/staff/index.html', require: ADMIN },
      { path: '/files/data.json', require: ADMIN },
      { path: '/staff', require: { emailDomains: 'EXAMPLE.com' }, claimHeaders: { 'X-Email': 'email' } },
    ],
  }),
});
const { upstream, provider } = stack;
const as = async (user) => clientOf('HTTP/1.1', stack.port, { headers: await sessionHeaders(stack, { user }) });
const [alice, bob, nobody] = [await as('alice'), await as('bob'), clientOf('HTTP/1.1', stack.port)];
const judge = clientOf('HTTP/1.1', stack.forwardAuthPort);
beforeEach(() => upstream.reset());

async function expectRefused(reply, status) {
  expect([(await reply).status, upstream.requests]).toEqual([status, []]);
}

describe('one host', () => {
  const toldWith = async (headers, path = '/admin/users') =>
    (await nobody.send(path, { headers })).json().headers['x-forwarded-host'];
  const ask = (host, path) =>
    judge.send('/bff/auth', {
      headers: { 'x-forwarded-method': 'GET', 'x-forwarded-host': host, 'x-forwarded-uri': path },
    });

  it('is told to the upstream, also by a route without host', async () => {
    expect(await toldWith({ host: 'Static.example.test' })).toBe(`static.example.test:${stack.port}`);
    expect(await toldWith({ host: 'a.example.test' }, '/tenant')).toBe(`a.example.test:${stack.port}`);
    expect(await toldWith({ host: 'a.b.example.test' }, '/tenant')).toBe(`localhost:${stack.port}`);
    expect(await toldWith({ host: '*.example.test' }, '/tenant')).toBe(`localhost:${stack.port}`);
  });

  it("applies the public host's rules to a name that a proxy passes on and no route knows", async () => {
    await expectRefused(nobody.send('/admin/users', { headers: { 'x-forwarded-host': 'unknown.test' } }), 401);
    expect((await ask('unknown.test', '/admin/users')).status).toBe(401);
  });

  it('refuses such a name where no route without host covers the path', async () => {
    stack.gateway.reload({ ...stack.settings, routes: [{ path: '/', host: 'localhost', api: upstream.url }] });
    const reply = await ask('unknown.test', '/').finally(() => stack.gateway.reload(stack.settings));
    expect(reply.json().code).toBe('not_found');
  });

  it('leaves such a name alone where that skips no rule', async () => {
    expect(await toldWith({ 'x-forwarded-host': 'alias.test' }, '/news')).toBe('alias.test');
    expect((await ask('alias.test', '/news')).headers['x-forwarded-host']).toBe('alias.test');
  });

  it('refuses such a name where it has rules of its own and the public host has others', async () => {
    await expectRefused(bob.send('/api/own', { headers: { 'x-forwarded-host': 'unknown.test' } }), 400);
  });
});

describe('a route that only adds rules', () => {
  it('holds for any value of its parameter, and leaves target, stripping and token to the route above', async () => {
    await expectRefused(nobody.send('/api/orgs/7/admin'), 401);
    await expectRefused(bob.send('/api/orgs/7/admin/x'), 403);
    expect((await alice.send('/api/orgs/7/admin')).json()).toMatchObject({
      url: '/v1/orgs/7/admin',
      headers: { authorization: expect.stringMatching(/^Bearer /), 'x-user': 'alice' },
    });
    expect((await bob.send('/api/orgs/7/members')).status).toBe(200);
  });

  it('keeps the rules of whichever route takes the request', () =>
    expectRefused(alice.send('/api/orgs/closed/admin'), 403));

  it.each([
    ...['/api/orgs/7/ADMIN', '/api/orgs/7/%61dmin', '/api/orgs//admin', '/api/orgs//ADMIN', '/api/orgs/7//admin'],
    ...[
      '/api/orgs/a%2Fb/ADMIN',
      '/api//orgs/a%2Fb/admin',
      '/api/orgs/;x/ADMIN',
      '/api/orgs/7%2Fadmin',
      '/api/ORGS/%20/admin',
    ],
    ...['/api/orgs/7/%C1%A1dmin', '/api/orgs/7%C0%AFadmin'],
  ])('refuses %s', (path) => expectRefused(bob.send(path), 400));

  it('judges only its methods, and lets no header stand in for the method', async () => {
    await expectRefused(bob.send('/api/orders/1', { method: 'DELETE' }), 403);
    const seen = (
      await bob.send('/api/orders/1', { method: 'POST', headers: { 'x-http-method-override': 'DELETE' } })
    ).json();
    expect([seen.method, seen.headers['x-http-method-override']]).toEqual(['POST', undefined]);
  });

  it('asks for a session under a public route', async () => {
    await expectRefused(nobody.send('/staff/list'), 401);
    expect((await bob.send('/staff/list')).json()).toMatchObject({
      url: '/staff/list',
      headers: { 'x-email': 'bob@example.com' },
    });
  });
});

it('a route with a parameter and a target strips only the segments before the parameter', async () => {
  expect((await alice.send('/api/teams/red/files/a')).json().url).toBe('/teams/red/files/a');
  upstream.reset();
  await expectRefused(bob.send('/api/teams/red/files/a'), 403);
});

it("holds a folder's file to its rules under each of its names", async () => {
  for (const path of ['/files/staff/', '/files/data.json.gz']) expect((await nobody.send(path)).status).toBe(404);
  expect([(await nobody.send('/files/')).text, (await alice.send('/files/staff/index.html')).text]).toEqual([
    'home',
    'secret',
  ]);
});

it('passes a name in GBK, whose bytes look like overlong UTF-8', async () => {
  expect((await nobody.send('/users/%C1%F5%B5%C2')).json().url).toBe('/users/%C1%F5%B5%C2');
});

it.each([
  ['a@Example.COM', true, 200],
  ['a@example.com', 'true', 200],
  ['a@example.com', false, 403],
  ['a@example.com', 'false', 403],
  ['a@example.com', undefined, 403],
  ['a@sub.example.com', true, 403],
  ['a@notexample.com', true, 403],
  ['a@example.com.evil.test', true, 403],
  ['a@evil.test@example.com', true, 403],
  [['a@example.com'], true, 403],
])('emailDomains answers the address %s, verified: %s, with %i', async (email, verified, status) => {
  await provider.updateUser('dave', { claims: { email, email_verified: verified } });
  const dave = await as('dave');
  upstream.reset();
  expect((await dave.send('/staff')).status).toBe(status);
  expect(upstream.requests).toHaveLength(status === 200 ? 1 : 0);
});

it('refuses TRACK, whose reply would show the token', async () => {
  const { send } = clientOf('HTTP/2', stack.port);
  await expectRefused(send('/news', { method: 'TRACK' }), 405);
});

it("refuses a method in small letters itself, and does not count on the upstream's parser", async () => {
  const reply = await clientOf('HTTP/2', stack.port).send('/news', { method: 'delete' });
  expect([reply.status, reply.text]).toEqual([400, expect.stringContaining('capital letters')]);
});

describe('in a host app', async () => {
  const routes = [
    { path: '/docs', app: upstream.url },
    { path: '/docs/Drafts', require: ADMIN },
    { path: '/shop', host: 'shop.example.test', app: upstream.url },
    { path: '/shop/admin', require: ADMIN },
  ];
  const { publicUrl, providers } = stack.settings;
  const { gateway } = await startGateway({ publicUrl, providers, routes }, { listen: false });
  const server = http.createServer((request, response) =>
    gateway.handle(request, response, () => response.end('host')),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => server.close().closeAllConnections());
  const { send } = clientOf('HTTP/1.1', server.address().port);

  it('a path with rules but no route on this host is not handed to the app', async () => {
    expect((await send('/shop/other')).text).toBe('host');
    await expectRefused(send('/shop/admin'), 404);
  });

  it('small letters do not get round a rule whose path has a capital', async () => {
    await expectRefused(send('/docs/drafts'), 400);
    await expectRefused(send('/docs/Drafts'), 401);
  });
});
