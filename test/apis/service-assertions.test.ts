import * as grpc from '@grpc/grpc-js';
import { decodeJwt, exportJWK, generateKeyPair, SignJWT } from 'jose';
import { afterEach, expect, it, vi } from 'vitest';
import { callerOf, createVerifier, guardGrpc, guardHttp } from '../../src/service/index.js';
import { AssertionKeys } from '../../src/tokens/assertion-keys.js';
import { atEnd, SESSION_KEY, startGateway, startStack } from '../support/gateway.js';
import { ALL_ECHOED, allRefused, grpcClient, startGrpcServer } from '../support/grpc.js';
import { freePort } from '../support/ports.js';
import { startUpstream } from '../support/upstream.js';

const HEADER = 'x-coatcheck-assertion';
const wiki = await startUpstream();
atEnd(() => wiki.stop());
const stack = await startStack({
  config: {
    session: { keys: [SESSION_KEY] },
    routes: [
      { path: '/wiki', api: wiki.url, assertion: { audience: 'wiki', claims: ['email', 'roles'] } },
      { path: '/named', api: wiki.url, assertion: { audience: 'wiki', header: 'X-Who' } },
    ],
  },
});
const { url, provider } = stack;
const [alice, bob] = [await stack.signIn(), await stack.signIn({ user: 'bob' })];
const seenFor = async (browser) => (await browser.call(`${url}/wiki`)).json().headers;
const [ofAlice, ofBob] = [await seenFor(alice), await seenFor(bob)];

const options = { assertion: true, issuer: url, audience: 'wiki' };
const verifier = createVerifier(options);
const showing = (jwt) => ({ header: (name) => (name === HEADER ? jwt : undefined) });
const signed = (changes, key = SESSION_KEY) =>
  new AssertionKeys([key]).sign({ ...decodeJwt(ofAlice[HEADER]), ...changes });

function guardWiki(guard) {
  wiki.handler = (request, response) => guard(request, response, () => response.end(JSON.stringify(callerOf(request))));
}
afterEach(() => {
  vi.useRealTimers();
  wiki.reset();
});

it('guards an upstream by its rules, and lets nobody in who goes round the gateway', async () => {
  guardWiki(guardHttp(verifier, { roles: 'admin' }));
  const caller = (await alice.call(`${url}/wiki`)).json();
  expect(caller).toMatchObject({ sub: 'alice', roles: ['admin', 'user'], claims: { idp: 'main' } });
  expect(caller.expiresAt).toBeUndefined();
  expect((await bob.call(`${url}/wiki`)).status).toBe(403);
  const direct = await fetch(wiki.url, { headers: { authorization: ofAlice.authorization } });
  expect([direct.status, direct.headers.get('www-authenticate')]).toEqual([401, null]);
});

it('reads the header that it is told to', async () => {
  guardWiki(guardHttp(createVerifier({ ...options, issuer: `${url}/`, assertion: 'X-Who' })));
  expect((await alice.call(`${url}/named`)).json().sub).toBe('alice');
  expect((await alice.call(`${url}/wiki`)).status).toBe(401);
});

it('names each user, though the onClaims hook gives them all one object', async () => {
  const guest = { roles: ['guest'] };
  const site = await startStack({
    hooks: { onClaims: () => guest },
    settings: { claimsMaxAge: '5m' },
    config: { routes: [{ path: '/wiki', api: wiki.url, assertion: { audience: 'wiki' } }] },
  });
  const browsers = [await site.signIn(), await site.signIn({ user: 'bob' })];
  // The call that refreshes a session goes on with the hook's own object.
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + 301_000 });
  const named = [];
  for (const browser of browsers)
    named.push(decodeJwt((await browser.call(`${site.url}/wiki`)).json().headers[HEADER]).sub);
  expect(named).toEqual(['alice', 'bob']);
});

it('guards all four kinds of gRPC call', async () => {
  const interceptors = [guardGrpc(grpc, verifier, { '/': { roles: 'admin' } })];
  const service = await startGrpcServer({ options: { interceptors } });
  const callWith = (metadata) => grpcClient(service.port, { metadata }).runAllKinds();
  expect(await callWith({ [HEADER]: ofBob[HEADER] })).toEqual(allRefused(7));
  expect(await callWith({ authorization: ofAlice.authorization })).toEqual(allRefused(16));
  expect(service.calls).toEqual([]);
  expect(await callWith({ [HEADER]: ofAlice[HEADER] })).toEqual(ALL_ECHOED);
  expect(service.calls.map((call) => callerOf(call).sub)).toEqual(Array(4).fill('alice'));
});

it.each(
  [
    [signed({ aud: 'other' }), 'has a wrong aud claim'],
    [signed({ iss: 'https://other.example' }), 'has a wrong iss claim'],
    [signed({ exp: Math.floor(Date.now() / 1000) - 1 }), 'has expired'],
    [signed({ exp: undefined }), 'has no exp claim'],
    [signed({}, `another-${SESSION_KEY}`), 'is signed with an unknown key'],
    [ofBob[HEADER].replace(/[^.]+$/, ofAlice[HEADER].split('.')[2]), 'has a wrong signature'],
    [ofAlice.authorization.split(' ')[1], 'uses an algorithm that is not allowed'],
    ['a.b', 'is not a well-formed JWT'],
  ].map((row) => row.reverse()),
)('refuses one that %s', async (cause, jwt) => {
  await expect(verifier.verify(showing(jwt))).rejects.toMatchObject({
    status: 401,
    message: `The assertion ${cause}.`,
  });
});

it('tells an assertion from an access token by its type alone', async () => {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const document = { issuer: url, jwks_uri: url, keys: [await exportJWK(publicKey)] };
  const same = { issuer: url, audience: 'wiki', fetch: async () => Response.json(document) };
  const [ofTokens, ofAssertions] = [createVerifier(same), createVerifier({ ...same, assertion: true })];
  async function verdictsOn(typ) {
    const jwt = await new SignJWT(decodeJwt(ofAlice[HEADER]))
      .setProtectedHeader({ alg: 'ES256', typ })
      .sign(privateKey);
    const verdicts = [ofTokens.verify({ authorization: `Bearer ${jwt}` }), ofAssertions.verify(showing(jwt))];
    return Promise.all(
      verdicts.map((verdict) =>
        verdict.then(
          ({ sub }) => sub,
          ({ message }) => message,
        ),
      ),
    );
  }
  expect(await verdictsOn('at+jwt')).toEqual(['alice', 'The assertion has a wrong typ claim.']);
  expect(await verdictsOn('coatcheck-assertion+jwt')).toEqual(['The token is not an access token.', 'alice']);
});

it('keeps its keys while the gateway is down, and follows a rotation', async () => {
  const port = await freePort();
  const iss = `http://127.0.0.1:${port}`;
  const start = (keys) =>
    startGateway({
      publicUrl: iss,
      listen: `127.0.0.1:${port}`,
      providers: { main: provider.config },
      routes: stack.settings.routes,
      session: { keys },
    });
  // A connection that was kept alive would outlive the first gateway.
  const own = {
    ...options,
    issuer: iss,
    onRefusal() {},
    fetch: (to) => fetch(to, { headers: { connection: 'close' } }),
  };
  const rotating = createVerifier(own);
  const [newKey, before] = [`new-${SESSION_KEY}`, showing(signed({ iss }))];

  const { gateway } = await start([SESSION_KEY]);
  await rotating.verify(before);
  await gateway.close();
  expect((await rotating.verify(before)).sub).toBe('alice');
  await expect(createVerifier(own).verify(before)).rejects.toMatchObject({ status: 503 });

  await start([newKey]);
  expect((await rotating.verify(showing(signed({ iss }, newKey)))).sub).toBe('alice');
  await expect(rotating.verify(before)).rejects.toMatchObject({ status: 401 });
});

it.each([
  [{ secret: SESSION_KEY }, 'With assertion, createVerifier has no key "secret"'],
  [{ assertion: { header: 'X-Who' } }, 'assertion must be a string'],
  [{ audience: undefined }, 'audience must be'],
  [{ issuer: 'http://portal.example.com' }, 'must be an https URL'],
])('names the mistake in %j at once', (more, message) => {
  expect(() => createVerifier({ ...options, ...more })).toThrow(message);
});
