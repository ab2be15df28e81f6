import { once } from 'node:events';
import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createHttps } from 'node:https';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import * as grpc from '@grpc/grpc-js';
import express from 'express';
import { decodeJwt, SignJWT } from 'jose';
import { Agent } from 'undici';
import { afterAll, afterEach, describe, expect, it, vi } from 'vitest';
import {
  callerOf,
  createTokenSource,
  createVerifier,
  grpcCallCredentials,
  grpcClientInterceptor,
  guardGrpc,
  guardHttp,
} from '../../src/service/index.js';
import { createReplayGuard } from '../../src/service/replay-guard.js';
import { BOUND_CLIENT, BOUND_FORM, dpopToken, machineToken, send } from '../support/bound-tokens.js';
import { createCa } from '../support/certificates.js';
import { ALL_ECHOED, allRefused, grpcClient, startGrpcServer } from '../support/grpc.js';
import { ROOT, runProcess } from '../support/process.js';
import { machineClient, startTestProvider, WORKER } from '../support/provider.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';

const ca = createCa();
const serverPair = ca.issueServer();
const [provider, secureProvider, api] = await Promise.all([
  startTestProvider(),
  startTestProvider({ tls: { ...serverPair, clientCa: ca.cert }, clients: [machineClient(BOUND_CLIENT)] }),
  startUpstream(),
]);
const { issuer } = provider;
const worker = { clientId: WORKER.id, clientSecret: WORKER.secret };
const servers = [];
afterAll(() => Promise.all([provider.close(), secureProvider.close(), api.stop(), ...servers.map((s) => s.close())]));
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
  provider.heal();
  provider.calls.length = 0;
  api.reset();
});

const verifier = createVerifier({ issuer, audience: 'api' });
const bearer = (token) => ({ authorization: `Bearer ${token}` });
const skip = (milliseconds) => vi.setSystemTime(Date.now() + milliseconds);
const trustingCa = (url, init) => fetch(url, { ...init, dispatcher: new Agent({ connect: { ca: ca.cert } }) });

async function listen(server) {
  servers.push(server);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

describe('the verifier', () => {
  it('finds the keys from the issuer alone, once, and says who is calling', async () => {
    const fresh = createVerifier({ issuer: `${issuer}/`, audience: ['other', 'api'] });
    const tokens = await Promise.all([1, 2, 3].map(() => machineToken(provider, { scope: 'read write' })));
    for (const caller of await Promise.all(tokens.map((token) => fresh.verify(bearer(token))))) {
      expect(caller).toMatchObject({ sub: 'worker', roles: ['worker'], scopes: ['read', 'write'] });
    }
    expect([provider.callsTo('discovery').length, provider.callsTo('jwks').length]).toEqual([1, 1]);
  });

  it.each([
    ['is for another audience', { aud: 'other' }, {}],
    ['is from another issuer', { iss: 'https://id.example.com' }, {}],
    ['has expired', { exp: 1 }, {}],
    ['is not an access token', {}, { typ: 'logout+jwt' }],
    ['cannot be told from an ID token', { nonce: 'n' }, { typ: 'JWT' }],
  ])('refuses a token that %s', async (verdict, claims, header) => {
    const refusal = { status: 401, message: expect.stringContaining(verdict) };
    await expect(verifier.verify(bearer(await provider.accessToken(claims, header)))).rejects.toMatchObject(refusal);
  });

  it('introspects reference tokens, and believes the answer for a short while', async () => {
    const asking = createVerifier({ issuer, audience: 'reference', introspection: worker });
    const token = await machineToken(provider, { audience: 'reference' });
    expect((await asking.verify(bearer(token))).roles).toEqual(['worker']);
    await asking.verify(bearer(token));
    expect(provider.callsTo('introspection')).toHaveLength(1);
    await expect(asking.verify(bearer('made-up'))).rejects.toThrow('is not active');
  });

  it('keeps nothing with cacheFor: 0', async () => {
    const asking = createVerifier({ issuer, audience: 'reference', introspection: worker, cacheFor: 0 });
    const token = await machineToken(provider, { audience: 'reference' });
    await asking.verify(bearer(token));
    provider.rewrite('introspection', () => ({ active: false }));
    await expect.poll(() => asking.verify(bearer(token)).catch(({ status }) => status)).toBe(401);
  });

  it('checks a shared secret without asking the provider', async () => {
    const secret = 's'.repeat(32);
    const token = await new SignJWT({ iss: issuer, aud: 'api', sub: 'job' })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime('1m')
      .sign(Buffer.from(secret));
    expect((await createVerifier({ issuer, audience: 'api', secret }).verify(bearer(token))).sub).toBe('job');
    expect(provider.calls).toEqual([]);
  });

  it.each([
    ['is down', () => provider.fail('discovery', { status: 500 }), 'answered 500'],
    ['stalls', () => provider.fail('discovery', { stall: true }), 'no complete answer within 300 ms'],
    ['has another name', () => provider.rewrite('discovery', () => ({ issuer: 'https://x.example' })), 'calls itself'],
  ])('gives 503 while the provider %s, prints the cause once, and recovers', async (_name, fault, cause) => {
    const printed = vi.spyOn(console, 'error').mockImplementation(() => {});
    const fresh = createVerifier({ issuer, audience: 'api', timeout: cause.includes('300') ? 300 : undefined });
    const shown = bearer(await provider.accessToken());
    fault();
    for (const _ of [1, 2]) await expect(fresh.verify(shown)).rejects.toMatchObject({ status: 503 });
    expect(printed.mock.calls).toEqual([[expect.stringContaining(cause)]]);
    provider.heal();
    await expect.poll(() => fresh.verify(shown)).toMatchObject({ sub: 'alice' });
  });

  it('does not let a handler change what later calls are judged by', async () => {
    const shown = bearer(await provider.accessToken({ roles: ['user'] }));
    (await verifier.verify(shown)).claims.roles.push('admin');
    await expect(verifier.verify(shown, { roles: 'admin' })).rejects.toMatchObject({ status: 403 });
  });

  it.each([
    [() => createVerifier({ issuer }), 'audience must be'],
    [() => createVerifier({ issuer: 'http://id.example.com', audience: 'api' }), 'allowInsecureHttp'],
    [() => createVerifier({ issuer, audience: 'api', secret: 'short' }), '32 characters'],
    [() => createVerifier({ issuer, audience: 'api', cacheFor: '30s' }), 'milliseconds'],
    [() => guardHttp(verifier, { role: 'admin' }), 'no key "role"'],
    [() => guardHttp(verifier, { roles: undefined }), 'roles must be'],
    [() => guardHttp(verifier, { claims: { tenant: undefined } }), 'claims.tenant'],
    [() => guardGrpc(grpc, verifier, { 'test.Echo': {} }), '/package.Service'],
    [() => createTokenSource({ issuer, clientId: 'worker', clientSecret: undefined }), 'clientSecret must be'],
  ])('names a mistake in the options at once (%#)', (create, message) => {
    expect(create).toThrow(message);
  });

  it('refuses new proofs rather than forget one that could be replayed', () => {
    const firstUse = createReplayGuard(2);
    expect(['a', 'b', 'a'].map((id) => firstUse(id, Date.now() + 60_000))).toEqual([true, true, false]);
    expect(() => firstUse('c', Date.now() + 60_000)).toThrow('Too many');
    skip(61_000);
    expect(firstUse('c', Date.now() + 60_000)).toBe(true);
  });
});

describe('guardHttp', () => {
  it('guards an Express route with rules, and refuses as RFC 6750 says', async () => {
    const reached = [];
    const rules = { roles: 'admin', scopes: 'orders', claims: { 'org.tier': [2, 3] } };
    const app = express().use('/orders', guardHttp(verifier, rules), (request, response) => {
      reached.push(callerOf(request).sub);
      response.end();
    });
    const url = `http://${await listen(createServer(app))}/orders`;
    const good = { roles: ['admin'], scope: 'orders', org: { tier: 2 } };
    async function call(claims) {
      const { status, headers } = await send(url, { headers: claims && bearer(await provider.accessToken(claims)) });
      return [status, headers['www-authenticate']];
    }
    expect(await call(undefined)).toEqual([401, 'Bearer']);
    expect(await call({ ...good, exp: 1 })).toEqual([401, expect.stringContaining('error="invalid_token"')]);
    expect(await call({ ...good, scope: 'x' })).toEqual([403, 'Bearer error="insufficient_scope", scope="orders"']);
    expect(await call({ ...good, roles: ['adm'] })).toEqual([403, 'Bearer error="insufficient_scope"']);
    expect(await call({ ...good, org: { tier: 1 } })).toEqual([403, 'Bearer error="insufficient_scope"']);
    expect(reached).toEqual([]);
    expect(await call(good)).toEqual([200, undefined]);
    expect(reached).toEqual(['alice']);
  });

  it('takes a DPoP proof once, and only for its own public URL', async () => {
    const guard = guardHttp(createVerifier({ issuer, audience: 'api', publicUrl: 'https://api.example.com/' }));
    const app = express()
      .use('/bare', guardHttp(verifier))
      .use('/orders', guard, (_request, response) => response.end());
    const origin = `http://${await listen(createServer(app))}`;
    const { token, prove } = await dpopToken(provider);
    const call = (path, dpop) => send(origin + path, { headers: { authorization: `DPoP ${token}`, dpop } });
    const proof = await prove('GET', 'https://api.example.com/orders/1', token);
    expect((await call('/orders/1?q', proof)).status).toBe(200);
    expect((await call('/orders/1', proof)).json().detail).toContain('used before');
    expect((await call('/orders', await prove('GET', `${origin}/orders`, token))).text).toContain('another method or');
    expect((await call('/bare', await prove('GET', `${origin}/bare`, token))).text).toContain('no publicUrl');
    expect((await send(`${origin}/orders`, { headers: bearer(token) })).status).toBe(401);
  });
});

describe('a certificate-bound token', async () => {
  const [own, other] = [ca.issueClient('own'), ca.issueClient('other')].map((pair) => ({ ...pair, ca: ca.cert }));
  const token = await machineToken(secureProvider, BOUND_FORM, { tls: own });
  const secure = createVerifier({ issuer: secureProvider.issuer, audience: 'api', fetch: trustingCa });

  it('passes guardHttp on node:https only with its certificate', async () => {
    const guard = guardHttp(secure);
    const server = createHttps({ ...serverPair, ca: ca.cert, requestCert: true }, async (request, response) => {
      if (await guard(request, response)) response.end(callerOf(request).sub);
    });
    const url = `https://${await listen(server)}`;
    expect((await send(url, { headers: bearer(token), tls: own })).text).toBe('bound');
    expect((await send(url, { headers: bearer(token), tls: other })).status).toBe(401);
  });

  it('passes guardGrpc only with its certificate', async () => {
    const pair = { cert_chain: Buffer.from(serverPair.cert), private_key: Buffer.from(serverPair.key) };
    const { port } = await startGrpcServer({
      credentials: grpc.ServerCredentials.createSsl(Buffer.from(ca.cert), [pair], true),
      options: { interceptors: [guardGrpc(grpc, secure)] },
    });
    const callAs = ({ key, cert }) => {
      const channel = grpc.credentials.createSsl(...[ca.cert, key, cert].map((pem) => Buffer.from(pem)));
      const credentials = channel.compose(grpcCallCredentials(grpc, { get: async () => token }));
      return grpcClient(port, { credentials }).runAllKinds();
    };
    expect(await callAs(own)).toEqual(ALL_ECHOED);
    expect(await callAs(other)).toEqual(allRefused(16));
  });
});

describe('guardGrpc and the client interceptor, on a cleartext channel', async () => {
  const rules = { '/test.Admin': { roles: 'admin' }, '/test.Admin/Unary': 'public' };
  const service = await startGrpcServer({
    services: ['test.Echo', 'test.Admin'],
    options: { interceptors: [guardGrpc(grpc, verifier, rules)] },
  });
  afterEach(service.reset);
  const clientWith = (tokens, name = 'test.Echo') =>
    grpcClient(service.port, { service: name, options: { interceptors: [grpcClientInterceptor(grpc, tokens)] } });

  it('lets a machine in on all four call kinds with one token', async () => {
    expect(await clientWith(createTokenSource({ issuer, ...worker })).runAllKinds()).toEqual(ALL_ECHOED);
    expect(service.calls.map((call) => callerOf(call).sub)).toEqual(Array(4).fill('worker'));
    expect(provider.callsTo('token')).toHaveLength(1);
  });

  it('closes every method that no rule opens', async () => {
    expect(await grpcClient(service.port).runAllKinds()).toEqual(allRefused(16));
    const { code, metadata } = await clientWith(createTokenSource({ issuer, ...worker }), 'test.Admin').run('Chat', []);
    expect([code, metadata.get('www-authenticate')]).toEqual([7, ['Bearer error="insufficient_scope"']]);
    expect(service.calls).toEqual([]);
    expect((await grpcClient(service.port, { service: 'test.Admin' }).run('Unary', 'hi')).messages).toEqual(['hi']);
    expect(() => callerOf(service.calls[0])).toThrow('it is public');
  });

  it('ends a stream when its token expires, and tells the handler', async () => {
    const token = await provider.accessToken();
    await verifier.verify(bearer(token));
    const expiresAt = decodeJwt(token).exp * 1000;
    vi.setSystemTime(expiresAt - 50);
    const { call, messages, ended } = grpcClient(service.port, { metadata: bearer(token) }).open('Chat');
    call.write('still here');
    await vi.waitFor(() => expect(messages).toEqual(['still here']), { timeout: 10_000 });
    skip(50);
    expect(await ended).toMatchObject({ code: 16, details: 'The token has expired.' });
    await expect.poll(() => service.calls[0].cancelled).toBe(true);
  });

  it('gets a new token after one that the service calls invalid', async () => {
    provider.rewrite('token', (json) => ({ ...json, access_token: 'stale' }), { times: 1 });
    const client = clientWith(createTokenSource({ issuer, ...worker }));
    expect([(await client.run('Unary', 1)).code, (await client.run('Unary', 1)).code]).toEqual([16, 0]);
  });

  it('reports a wrong secret, an outage and a deadline each by its own status', async () => {
    const run = (options, callOptions = {}) =>
      clientWith(createTokenSource({ issuer, ...worker, ...options })).run('Unary', 1, callOptions);
    const wrong = await run({ clientSecret: 'wrong' });
    expect([wrong.code, wrong.details]).toEqual([16, expect.stringContaining('invalid_client')]);
    provider.fail('token', { status: 503, times: 1 });
    expect((await run({})).code).toBe(14);
    provider.fail('token', { stall: true });
    expect((await run({}, { deadline: Date.now() + 100 })).code).toBe(4);
    expect(service.calls).toEqual([]);
  });
});

describe('the token source', () => {
  const refuseToken = (response) =>
    response.writeHead(401, { 'www-authenticate': 'Bearer error="invalid_token"' }).end();

  it.each(['post', 'basic'])('asks once for many callers, by %s', async (clientAuth) => {
    const tokens = createTokenSource({ issuer, ...worker, clientAuth, audience: 'orders', scopes: ['a', 'b'] });
    const replies = await Promise.all([1, 2, 3, 4].map(() => tokens.fetch(api.url, { headers: { 'x-own': '1' } })));
    const { headers } = await replies[3].json();
    expect(decodeJwt(headers.authorization.slice(7))).toMatchObject({ aud: 'orders', scope: 'a b' });
    expect(headers['x-own']).toBe('1');
    expect(provider.callsTo('token').map((call) => 'authorization' in call.headers)).toEqual([clientAuth === 'basic']);
  });

  it('renews in the background, rides out an outage on the old token, and never gives an expired one', async () => {
    const tokens = createTokenSource({ issuer, ...worker });
    const first = await tokens.get();
    provider.fail('token', { status: 500 });
    skip(250_000);
    expect(await tokens.get()).toBe(first);
    await expect.poll(() => provider.callsTo('token')).toHaveLength(2);
    skip(50_000);
    await expect(tokens.get()).rejects.toMatchObject({ code: 'provider_unavailable' });
    provider.heal();
    await expect.poll(() => tokens.get().then((token) => token !== first)).toBe(true);
  });

  it('sends a refused request once more with a new token, and does not ask again for an API that refuses all', async () => {
    const tokens = createTokenSource({ issuer, ...worker });
    api.handler = (_request, response, reply) => (api.requests.length === 1 ? refuseToken(response) : reply());
    expect(await (await tokens.fetch(api.url, { method: 'POST', body: 'order' })).json()).toMatchObject({
      body: 'order',
    });
    api.handler = (_request, response) => refuseToken(response);
    for (const _ of [1, 2]) expect((await tokens.fetch(api.url)).status).toBe(401);
    expect([api.requests.length, provider.callsTo('token').length]).toEqual([4, 2]);
  });

  it('does not send a stream twice', async () => {
    api.handler = (_request, response) => refuseToken(response);
    const init = { method: 'POST', body: Readable.from([Buffer.from('order')]), duplex: 'half' };
    expect((await createTokenSource({ issuer, ...worker }).fetch(api.url, init)).status).toBe(401);
    expect(api.requests).toHaveLength(1);
  });

  it('keeps the secret out of errors and away from redirects', async () => {
    provider.fail('token', { status: 400, body: { error: WORKER.secret, error_description: WORKER.secret }, times: 1 });
    await expect(createTokenSource({ issuer, ...worker }).get()).rejects.toMatchObject({
      message: 'No token for the client worker: the token endpoint answered 400.',
    });
    provider.fail('token', { status: 307, headers: { location: api.url } });
    await expect(createTokenSource({ issuer, ...worker }).get()).rejects.toThrow('answered 307');
    expect(api.requests).toEqual([]);
  });
});

describe('the built package', () => {
  /** An app whose copy of the package holds only three folders, beside only these other packages. */
  function installWith(packages, files) {
    const folder = tempFolder({
      'package.json': '{"type": "module"}',
      'node_modules/coatcheck/package.json': readFileSync(join(ROOT, 'package.json')),
      ...files,
    });
    for (const part of ['service', 'verify', 'oauth', 'http']) {
      cpSync(join(ROOT, 'dist', part), join(folder, 'node_modules/coatcheck/dist', part), { recursive: true });
    }
    for (const name of packages) symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
    return folder;
  }

  it('runs with none of the gateway on disk, and no dependency but jose and lru-cache', async () => {
    const cwd = installWith(['jose', 'lru-cache'], {
      'app.js': `import { createTokenSource, createVerifier } from 'coatcheck/service';
        const token = await createTokenSource(${JSON.stringify({ issuer, ...worker })}).get();
        const verifier = createVerifier({ issuer: '${issuer}', audience: 'api' });
        console.log((await verifier.verify({ authorization: 'Bearer ' + token })).sub);`,
    });
    expect((await runProcess(process.execPath, ['app.js'], { cwd })).output).toBe('worker\n');
  });

  it.each([
    ['without gRPC', [], 'createServer((request, response) => guardHttp(verifier)(request, response));', []],
    [
      'with the types of @grpc/grpc-js',
      ['@grpc'],
      `import * as grpc from '@grpc/grpc-js';
      import { createTokenSource, grpcCallCredentials, grpcClientInterceptor, guardGrpc } from 'coatcheck/service';
      const tokens = createTokenSource({ issuer: '', clientId: '' });
      new grpc.Server({ interceptors: [guardGrpc(grpc, verifier, { '/a.B': 'public' })] });
      const credentials = grpc.credentials.createSsl().compose(grpcCallCredentials(grpc, tokens));
      new grpc.Client('', credentials, { interceptors: [grpcClientInterceptor(grpc, tokens)] });`,
      ['--skipLibCheck'],
    ],
  ])('has types that compile %s', async (_name, packages, code, flags) => {
    const cwd = installWith(['@types', ...packages], {
      'app.ts': `import { createServer } from 'node:http';
        import { createVerifier, guardHttp } from 'coatcheck/service';
        const verifier = createVerifier({ issuer: '', audience: '' });
        ${code}`,
    });
    const options = '--noEmit --strict --module nodenext --lib es2023 --types node app.ts'.split(' ');
    const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
    expect(await runProcess(process.execPath, [tsc, ...options, ...flags], { cwd })).toMatchObject({
      status: 0,
      output: '',
    });
  });
});
