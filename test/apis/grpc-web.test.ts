import { once } from 'node:events';
import { request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { decodeJwt } from 'jose';
import { afterEach, describe, expect, it } from 'vitest';
import { formatChallenge, parseChallenges } from '../../src/oauth/challenges.js';
import { GrpcReply } from '../../src/proxy/grpc-reply.js';
import { decodeText, MessageBoundaries } from '../../src/proxy/grpc-web.js';
import { claimIn, startStack } from '../support/gateway.js';
import { frame, fromWebText, metadataOf, readFrames, startGrpcServer } from '../support/grpc.js';
import { connectHttp2 } from '../support/http2.js';
import { pollUntil } from '../support/poll.js';

const SIBLING = 'http://localhost:5173';
const service = await startGrpcServer({ services: ['test.Echo', 'test.Open'] });
const { url, port, signIn } = await startStack({
  config: {
    allowedOrigins: [SIBLING],
    routes: [
      { path: '/test.Echo', grpc: service.url },
      { path: '/test.Open', grpc: service.url, auth: 'none' },
    ],
  },
});
const alice = await signIn();
afterEach(service.reset);

const RUNS = { seed: 5, numRuns: 500 };
const bytes = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array));
const cuts = fc.array(fc.nat(), { maxLength: 12 });

function cutUp(whole: Buffer, places: number[]) {
  const offsets = [0, ...places.map((place) => place % (whole.length + 1)).sort((a, b) => a - b), whole.length];
  return offsets.slice(1).map((end, index) => whole.subarray(offsets[index], end));
}

/** Over HTTP/1.1, one chunk for each part. Resolves with the head. */
async function post(path, type, parts, headers = {}) {
  const own = { 'content-type': `application/${type}`, cookie: alice.cookieHeader(url), 'x-csrf': '1', ...headers };
  const outgoing = request({ host: '127.0.0.1', port, path, method: 'POST', headers: own }).on('error', () => {});
  for (const part of parts) outgoing.write(part);
  return (await once(outgoing.end(), 'response'))[0];
}

describe.each([
  ['grpc-web+proto', (body) => body, (body) => body],
  ['grpc-web-text', (body) => body.toString('base64'), (body) => fromWebText(body.toString())],
])('%s', (type, encode, decode) => {
  const start = (method, message, headers = {}) =>
    post(`/test.Echo/${method}`, type, [encode(frame(JSON.stringify(message)))], headers);
  async function readAll(response) {
    const { messages, trailers, rest } = readFrames(decode(await buffer(response)));
    expect(rest.length).toBe(0);
    return { messages: messages.map((message) => JSON.parse(message)), trailers };
  }

  it("turns a cookie's call into plain gRPC with the user's token, and the trailers into a frame", async () => {
    service.handlers.Unary = (call, done) => done(null, call.request, metadataOf({ cost: '3' }));
    const response = await start('Unary', 'hello');
    expect(response.headers['content-type']).toContain(`application/${type}`);
    const { messages, trailers } = await readAll(response);
    expect([messages, trailers.split('\r\n')]).toEqual([
      ['hello'],
      expect.arrayContaining(['grpc-status:0', 'cost:3']),
    ]);
    const { authorization, cookie } = service.calls[0].metadata.getMap();
    expect([decodeJwt(authorization.slice(7)).sub, cookie]).toEqual(['alice', undefined]);
  });

  it('works over HTTP/2 as well', async () => {
    const headers = { 'content-type': `application/${type}` };
    const { body } = await connectHttp2(port).run('/test.Open/Download', encode(frame('[1,22]')), headers);
    expect(await readAll([body])).toEqual({ messages: [1, 22], trailers: expect.stringContaining('grpc-status:0') });
  });

  it('sends each message of a stream whole and at once, and cancels upstream when the browser leaves', async () => {
    service.handlers.Download = (call) => call.sendMetadata(metadataOf());
    const response = await start('Download', 1);
    const chunks = [];
    response.on('data', (chunk) => chunks.push(chunk));
    for (const [index, message] of [1, 22, 333].entries()) {
      service.calls[0].write(message);
      await pollUntil('the message', () => readFrames(decode(Buffer.concat(chunks))).messages[index]);
    }
    response.destroy();
    await expect.poll(() => service.calls[0].cancelled).toBe(true);
  });

  it("passes on the upstream's failure, before any message and after one", async () => {
    service.handlers.Download = (call) => {
      if (call.request.late) call.write('first');
      call.emit('error', { code: 5, details: 'gone\r\ngrpc-status:0' });
    };
    const message = 'gone%0D%0Agrpc-status:0';
    expect((await start('Download', {})).resume().headers).toMatchObject({
      'grpc-status': '5',
      'grpc-message': message,
    });
    const { trailers } = await readAll(await start('Download', { late: true }));
    expect(trailers).toBe(`grpc-status:5\r\ngrpc-message:${message}\r\n`);
  });

  it('refuses with a status: no session, no CSRF proof, another origin', async () => {
    const refusals = [{ cookie: '' }, { 'x-csrf': '' }, { origin: 'https://other.example' }];
    const replies = await Promise.all(refusals.map((headers) => start('Unary', 1, headers)));
    expect(replies.map((reply) => reply.resume().headers['grpc-status'])).toEqual(['16', '7', '7']);
    expect([replies[0].statusCode, replies[0].headers['coatcheck-login-url']]).toEqual([200, '/bff/login']);
    expect(service.calls).toEqual([]);
  });

  it('lets an allowed origin read the status of a refusal', async () => {
    const { headers } = (await start('Unary', 1, { origin: SIBLING, cookie: '' })).resume();
    expect(headers['access-control-expose-headers']).toMatch(/grpc-status.*grpc-message/);
  });

  it('ends a stream with UNAUTHENTICATED at logout', async () => {
    const browser = await signIn();
    service.handlers.Download = (call) => call.write('first');
    const reply = readAll(await start('Download', 1, { cookie: browser.cookieHeader(url) }));
    await browser.navigate(url + claimIn(await browser.call(`${url}/bff/user`), 'bff:logout_url'), { from: `${url}/` });
    expect(await reply).toEqual({ messages: ['first'], trailers: expect.stringContaining('grpc-status:16') });
    await expect.poll(() => service.calls[0].cancelled).toBe(true);
  });

  it('ends a stream with UNAVAILABLE when the upstream dies', async () => {
    service.handlers.Download = (call) => call.write('first');
    const response = await start('Download', 1);
    await once(response, 'readable');
    service.stop();
    expect(await readAll(response)).toEqual({
      messages: ['first'],
      trailers: expect.stringContaining('grpc-status:14'),
    });
    await service.start();
  });

  it('answers any body, however it is cut up, with a status, and with 0 only for a whole request', async () => {
    const good = fc.nat().map((number) => Buffer.from(encode(frame(`[${number}]`))));
    const broken = fc.oneof(
      bytes(40).filter(({ length }) => length > 0),
      fc.tuple(good, fc.nat()).map(([body, place]) => body.subarray(0, 1 + (place % (body.length - 1)))),
    );
    const property = fc.asyncProperty(fc.boolean(), good, broken, cuts, async (isGood, whole, junk, places) => {
      const response = await post('/test.Open/Unary', type, cutUp(isGood ? whole : junk, places));
      const { trailers = '' } = readFrames(decode(await buffer(response)));
      const status = response.headers['grpc-status'] ?? /grpc-status:(\d+)/.exec(trailers)[1];
      expect(status === '0').toBe(isGood);
    });
    await fc.assert(property, { ...RUNS, numRuns: 60 });
  });
});

describe('the framing, for any messages and any chunk boundaries', () => {
  const messages = fc.array(fc.oneof(bytes(5), bytes(600)), { maxLength: 6 });

  function replyIn(flavour) {
    const sent = { body: Buffer.alloc(0), isCut: false };
    const write = (chunk) => Object.assign(sent, { body: Buffer.concat([sent.body, Buffer.from(chunk)]) });
    const reply = new GrpcReply(
      { reply: { body: { write }, end: write, cut: () => Object.assign(sent, { isCut: true }) } },
      flavour,
    );
    const read = () => readFrames(flavour === 'grpc-web' ? sent.body : fromWebText(sent.body.toString()));
    return { reply, sent, read };
  }
  const flavours = fc.constantFrom('grpc-web', 'grpc-web-text');

  it('delivers each message as soon as its last byte has come, and the trailers after them', () => {
    const property = fc.property(
      flavours,
      messages,
      cuts,
      fc.stringMatching(/^[ -~]*$/),
      (flavour, payloads, places, note) => {
        const { reply, read } = replyIn(flavour);
        let given = Buffer.alloc(0);
        for (const chunk of cutUp(Buffer.concat(payloads.map((payload) => frame(payload))), places)) {
          reply.write(chunk);
          given = Buffer.concat([given, chunk]);
          expect(read().messages.length).toBe(readFrames(given).messages.length);
        }
        reply.end(['grpc-status', '0', 'note', note]);
        const { messages, trailers, rest } = read();
        expect([Buffer.concat(messages).equals(Buffer.concat(payloads)), messages.length]).toEqual([
          true,
          payloads.length,
        ]);
        expect([trailers, rest.length]).toEqual([`grpc-status:0\r\nnote:${note}\r\n`, 0]);
      },
    );
    fc.assert(property, RUNS);
  });

  it('cuts the reply, and writes no status, when it stops inside a message', () => {
    const property = fc.property(flavours, bytes(300), fc.nat(), cuts, (flavour, payload, place, places) => {
      const { reply, sent, read } = replyIn(flavour);
      for (const chunk of cutUp(frame(payload).subarray(0, 1 + (place % (payload.length + 4))), places))
        reply.write(chunk);
      reply.end(['grpc-status', '0']);
      expect([sent.isCut, read().messages, read().trailers]).toEqual([true, [], undefined]);
    });
    fc.assert(property, RUNS);
  });

  it('finds the same boundaries in arbitrary bytes as a reader of the whole', () => {
    const mostlyZero = fc.array(fc.oneof({ arbitrary: fc.constant(0), weight: 6 }, fc.nat(3), fc.constant(255)), {
      size: 'medium',
    });
    const property = fc.property(mostlyZero, cuts, (numbers, places) => {
      const boundaries = new MessageBoundaries();
      for (const chunk of cutUp(Buffer.from(numbers), places)) boundaries.advance(chunk);
      const { messages, rest } = readFrames(Buffer.from(numbers));
      expect([boundaries.count, boundaries.between]).toEqual([messages.length, rest.length === 0]);
    });
    fc.assert(property, RUNS);
  });

  const decoded = (chunks) =>
    buffer(decodeText(chunks)).then(
      (whole) => whole.toString('hex'),
      ({ code }) => code,
    );

  it('decodes a text request that is several padded runs in a row', async () => {
    const property = fc.asyncProperty(messages, cuts, async (runs, places) => {
      const text = Buffer.from(runs.map((run) => run.toString('base64')).join(''));
      expect(await decoded(cutUp(text, places))).toBe(Buffer.concat(runs).toString('hex'));
    });
    await fc.assert(property, RUNS);
  });

  it('decodes arbitrary text if it is base64, and else refuses it', async () => {
    const nearlyBase64 = fc.string({ unit: fc.constantFrom(...'AQz9+/AQz9==\n-é '), maxLength: 12 });
    const property = fc.asyncProperty(nearlyBase64, cuts, async (given, places) => {
      const text = given.replaceAll('\n', '');
      const isBase64 = /^([A-Za-z0-9+/]{2}(==|[A-Za-z0-9+/][A-Za-z0-9+/=]))*$/.test(text);
      const expected = isBase64 ? fromWebText(text).toString('hex') : 'bad_request';
      expect(await decoded(cutUp(Buffer.from(given), places))).toBe(expected);
    });
    await fc.assert(property, { ...RUNS, numRuns: 3000 });
  });
});

describe('WWW-Authenticate', () => {
  const word = fc.stringMatching(/^[\w!#$%&'*+.^`|~-]{1,8}$/);
  const space = fc.constantFrom('', ' ', ' \t');
  const quoted = fc
    .oneof(fc.stringMatching(/^[ -~]*$/), fc.constantFrom('a", error="invalid_token', ', Bearer error=x', '\\'))
    .map((value) => ({ value, text: `"${value.replace(/["\\]/g, '\\$&')}"` }));
  const parameter = fc.tuple(
    word,
    space,
    fc.oneof(
      quoted,
      word.map((value) => ({ value, text: value })),
    ),
  );
  const challenge = fc.tuple(
    word,
    fc.oneof(fc.array(parameter, { maxLength: 4 }), fc.stringMatching(/^[\w.~+/-]{1,9}={0,2}$/)),
  );
  const plain = (challenges) => challenges.map(({ scheme, parameters }) => [scheme, [...parameters]]);

  it('reads any list of challenges that the grammar allows, however header lines are joined', () => {
    const commas = fc.constantFrom(',', ', ', ' , ', ', ,');
    const property = fc.property(fc.array(challenge, { maxLength: 4 }), commas, (challenges, comma) => {
      const write = (rest) =>
        Array.isArray(rest) ? rest.map(([name, gap, { text }]) => `${name}${gap}=${gap}${text}`).join(comma) : rest;
      const header = challenges.map(([scheme, rest]) => `${scheme} ${write(rest)}`).join(comma);
      const expected = challenges.map(([scheme, rest]) => ({
        scheme: scheme.toLowerCase(),
        parameters: new Map(Array.isArray(rest) ? rest.map(([name, , { value }]) => [name.toLowerCase(), value]) : []),
      }));
      expect(plain(parseChallenges(header))).toEqual(plain(expected));
    });
    fc.assert(property, { ...RUNS, numRuns: 2000 });
  });

  it('keeps what it has read whatever follows, be that junk or a header cut short', () => {
    const junk = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.string({ unit: fc.constantFrom(...'ab ,="\\\t'), size: 'medium' }),
    );
    const property = fc.property(junk, (text) => {
      const [first] = plain(parseChallenges(`Bearer error="invalid_token", Other, ${text}`));
      expect(first).toEqual(['bearer', [['error', 'invalid_token']]]);
    });
    fc.assert(property, { ...RUNS, numRuns: 2000 });
  });

  it('writes any text as one printable parameter, which reads back', () => {
    const property = fc.property(
      fc.oneof(
        fc.string({ unit: 'binary' }),
        quoted.map(({ value }) => value),
      ),
      (text) => {
        const header = formatChallenge('Bearer', { error_description: text });
        expect(header).toMatch(/^[ -~]+$/);
        expect(plain(parseChallenges(header))).toEqual([
          ['bearer', [['error_description', text.replace(/[^ -~]/g, '?')]]],
        ]);
      },
    );
    fc.assert(property, RUNS);
  });

  it('reads base64 that an API has left unquoted', () => {
    const [{ parameters }] = parseChallenges('Bearer claims=eyJh/+Q==, error=insufficient_claims');
    expect(Object.fromEntries(parameters)).toEqual({ claims: 'eyJh/+Q==', error: 'insufficient_claims' });
  });
});
