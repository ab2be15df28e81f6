import { join } from 'node:path';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { StringValueSchema } from '@bufbuild/protobuf/wkt';
import { createClient } from '@connectrpc/connect';
import { createGrpcTransport, Http2SessionManager } from '@connectrpc/connect-node';
import { decodeJwt } from 'jose';
import { build } from 'rolldown';
import { afterAll, afterEach, describe, expect, it, onTestFinished } from 'vitest';
import { createCa } from '../support/certificates.js';
import { launchChromium, openContext } from '../support/chromium.js';
import { startStack } from '../support/gateway.js';
import { metadataOf, startGrpcServer } from '../support/grpc.js';
import { pollUntil } from '../support/poll.js';
import { pickUser } from '../support/provider-pages.js';
import { tempFolder } from '../support/temp.js';
import { Echo } from './grpc-web-service.js';

const codec = {
  encode: ({ value }) => Buffer.from(toBinary(StringValueSchema, create(StringValueSchema, { value }))),
  decode: (bytes) => fromBinary(StringValueSchema, bytes),
};
const app = tempFolder({ 'index.html': '<link rel="icon" href="data:,"><script src="/page.js"></script>' });
const [service, chromium] = await Promise.all([
  startGrpcServer({ codec }),
  launchChromium(),
  build({
    input: join(import.meta.dirname, 'grpc-web-page.js'),
    output: { file: join(app, 'page.js'), format: 'iife' },
    logLevel: 'silent',
  }),
]);
afterAll(() => chromium.close());
afterEach(service.reset);
const ca = createCa();
const { certFile: cert, keyFile: key } = ca.issueServer();
const arrived = () => pollUntil('the call to arrive', () => service.calls[0]);

describe.each([
  ['http', 'http/1.1', undefined],
  ['https', 'h2', { cert, key }],
])('over %s', async (scheme, protocol, tls) => {
  const { url, provider } = await startStack({
    publicUrl: (port) => `${scheme}://localhost:${port}`,
    provider: { backchannelCa: ca.cert },
    config: {
      tls,
      routes: [
        { path: '/test.Echo', grpc: service.url, bearer: { audience: 'api' }, csrf: 'header' },
        { path: '/', app },
      ],
    },
  });

  it("@connectrpc/connect-node's gRPC transport chats with a bearer token", async () => {
    const sessionManager = new Http2SessionManager(url, {}, { ca: ca.cert });
    onTestFinished(() => sessionManager.abort());
    const client = createClient(Echo, createGrpcTransport({ baseUrl: url, sessionManager }));
    await expect(client.unary({})).rejects.toMatchObject({ code: 16 });
    expect(service.calls).toEqual([]);
    async function* messages() {
      yield* [{ value: 'a' }, { value: 'b' }];
    }
    const headers = { authorization: `Bearer ${await provider.accessToken()}` };
    const echoed = [];
    for await (const { value } of client.chat(messages(), { headers })) echoed.push(value);
    expect(echoed).toEqual(['a', 'b']);
  });

  describe.each([
    ['connect-web', 'application/grpc-web+proto'],
    ['grpc-web', 'application/grpc-web-text'],
  ])('%s in Chromium', (library, contentType) => {
    async function openPage({ signedIn = true } = {}) {
      const { page, close, cspViolations } = await openContext(chromium, { ignoreHTTPSErrors: true });
      onTestFinished(close);
      await page.goto(signedIn ? `${url}/bff/login` : url);
      if (signedIn) await pickUser(page);
      await page.waitForURL(`${url}/`);
      await page.waitForFunction(() => window.clients);
      const call = (...args) => page.evaluate(([name, args]) => window.clients[name](...args), [library, args]);
      return { page, call, cspViolations };
    }

    it('makes a unary call with only its cookie, and reads the trailers', async () => {
      const { page, call, cspViolations } = await openPage();
      service.handlers.Unary = ({ request }, done) => done(null, request, metadataOf({ cost: '3' }));
      const text = 'é李'.repeat(50_000);
      const [request, reply] = await Promise.all([page.waitForRequest('**/Unary'), call('Unary', text)]);
      expect({ ...reply, texts: reply.texts.join() === text }).toEqual({ code: 0, texts: true, trailer: '3' });
      expect([request.headers()['content-type'], request.headers().authorization]).toEqual([contentType, undefined]);
      expect(await page.evaluate(() => performance.getEntriesByType('navigation')[0].nextHopProtocol)).toBe(protocol);
      expect(decodeJwt(service.calls[0].metadata.get('authorization')[0].slice(7)).sub).toBe('alice');
      expect(cspViolations).toEqual([]);
    });

    it('gets each message of a stream as it is sent, and then the status', async () => {
      const { page, call } = await openPage();
      service.handlers.Download = () => {};
      const ended = call('Download', 'go');
      const stream = await arrived();
      const texts = ['a', 'bb', 'ccc', 'd'.repeat(70_000)];
      for (const [index, value] of texts.entries()) {
        stream.write({ value });
        await expect.poll(() => page.evaluate(() => window.current.texts.length)).toBe(index + 1);
      }
      stream.emit('error', { code: 5, details: 'No café' });
      expect(await ended).toMatchObject({ code: 5, details: 'No café', texts });
    });

    it('reads refusals as statuses', async () => {
      const [anonymous, alice] = await Promise.all([openPage({ signedIn: false }), openPage()]);
      expect(await anonymous.call('Unary', 'x')).toMatchObject({ code: 16, details: 'Sign in first.' });
      expect((await alice.call('Download', 'x', { headers: {} })).code).toBe(7);
      expect(service.calls).toEqual([]);
    });

    it.each([
      ['the page cancels', 1, () => window.current.cancel()],
      [
        'the user signs out',
        16,
        () => fetch('/bff/logout', { method: 'POST', headers: { 'X-CSRF': '1' }, redirect: 'manual' }).then(() => {}),
      ],
    ])('ends a stream on both sides when %s', async (_name, code, action) => {
      const { page, call } = await openPage();
      service.handlers.Download = (stream) => stream.write({ value: 'first' });
      const ended = call('Download', 'go');
      await expect.poll(() => page.evaluate(() => window.current?.texts)).toEqual(['first']);
      await page.evaluate(action);
      expect((await ended).code).toBe(code);
      await expect.poll(() => service.calls[0].cancelled).toBe(true);
    });
  });
});
