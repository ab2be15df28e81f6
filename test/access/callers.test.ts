import { once } from 'node:events';
import http from 'node:http';
import { beforeEach, describe, expect, it } from 'vitest';
import { dpopToken } from '../support/bound-tokens.js';
import { atEnd, startStack } from '../support/gateway.js';
import { startTestProvider } from '../support/provider.js';
import { clientOf } from '../support/wire.js';

const other = await startTestProvider();
atEnd(() => other.close());
const stack = await startStack({
  config({ provider, upstream: { url } }) {
    const route = (path, provider, bearer, more) => ({
      path,
      api: url,
      auth: 'bearer',
      provider,
      bearer: { audience: 'api', ...bearer },
      ...more,
    });
    return {
      providers: { main: provider.config, other: other.config, tenanted: { ...provider.config, tenants: 'north' } },
      routes: [
        route('/jwt', 'main'),
        route('/lenient', 'main', { allowMissingAudience: true }),
        route('/recent', 'main', {}, { require: { maxAge: '5m' } }),
        route('/asked', 'tenanted', { validate: 'introspection' }),
        route('/named', ['main', 'other'], { issuer: other.issuer }),
        { path: '/named/main', provider: 'main' },
      ],
    };
  },
});
const { provider, upstream, gateway } = stack;
const { send } = clientOf('HTTP/1.1', stack.port);
const now = () => Math.floor(Date.now() / 1000);
beforeEach(() => {
  provider.heal();
  upstream.reset();
});

async function expectStatus(path, token, status) {
  const reply = await send(path, { headers: { authorization: `Bearer ${await token}` } });
  expect([reply.status, upstream.requests.length]).toEqual([status, status === 200 ? 1 : 0]);
}

describe('bearer tokens', () => {
  it.each([
    [{ tid: 'north' }, 200],
    [{ tid: 'south' }, 401],
    [{}, 401],
    [{ tid: 'north', iat: now() + 3600 }, 401],
    [{ tid: 'north', nbf: now() + 3600 }, 401],
    [{ tid: 'north', nbf: 'tomorrow' }, 401],
    [{ tid: 'north', exp: now() - 1 }, 401],
  ])('an introspection answer with %j and no iss gets %i', (claims, status) => {
    provider.fail('introspection', { status: 200, body: { active: true, aud: 'api', scope: 'read', ...claims } });
    return expectStatus('/asked', crypto.randomUUID(), status);
  });

  it('a JWT from the future gets 401', () => expectStatus('/jwt', provider.accessToken({ iat: now() + 3600 }), 401));

  it.each([
    [-10, 200],
    [3600, 401],
  ])('an auth_time of now + %i s gets %i under maxAge', (offset, status) =>
    expectStatus('/recent', provider.accessToken({ auth_time: now() + offset }), status),
  );

  it('a JWT without an audience gets 401, even with allowMissingAudience', async () => {
    await expectStatus('/lenient', provider.accessToken({ aud: undefined }), 401);
    await expectStatus('/lenient', provider.accessToken(), 200);
  });

  it('a DPoP proof for another server gets 401, though Host names that server', async () => {
    const { token, prove } = await dpopToken(provider);
    const statusAt = async (origin) => {
      const dpop = await prove('GET', `${origin}/jwt`, token);
      return (await send('/jwt', { headers: { host: new URL(origin).host, authorization: `DPoP ${token}`, dpop } }))
        .status;
    };
    expect([await statusAt('http://other.test'), upstream.requests]).toEqual([401, []]);
    expect(await statusAt(stack.url)).toBe(200);
  });

  it("one provider cannot sign under another's name", async () => {
    await expectStatus('/named', provider.accessToken({ iss: other.issuer }), 401);
    await expectStatus('/named/main', provider.accessToken({ iss: other.issuer }), 401);
    await expectStatus('/named', other.accessToken(), 200);
  });
});

describe('guards', () => {
  it.each([
    { require: { roles: undefined } },
    { require: { claims: { team: undefined } } },
    { require: undefined },
    { policy: undefined },
  ])('throw on the unset value in %o', (rules) =>
    expect(() => gateway.guard({ provider: 'main', ...rules })).toThrow(/require|policy/),
  );

  it('cut a stream when any session that let it in ends', async () => {
    const guards = [gateway.guard({ provider: 'main' }), gateway.guard({ auth: 'optional', provider: 'other' })];
    const server = http.createServer(async (request, response) => {
      for (const guard of guards) if (!(await guard(request, response))) return;
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: open\n\n');
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    atEnd(() => server.close().closeAllConnections());
    const alice = await stack.signIn({ loginPath: '/bff/login?provider=main' });
    const { status, body } = await alice.stream(`${stack.url}/events`, { via: server.address().port });
    const cut = expect(body.text()).rejects.toThrow();
    expect([status, await gateway.endSessions({ sub: 'alice' })]).toEqual([200, 1]);
    await cut;
  });
});
