import { once } from 'node:events';
import { connect, createServer } from 'node:http2';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { expect, it } from 'vitest';
import { atEnd } from '../test/support/gateway.js';
import { Visitor } from '../test/support/visitor.js';
import { REPLY } from './support/configs.js';
import { CONNECTIONS, measureInTurns, ratioOf, rawRequest } from './support/load.js';
import { atLeast, atMost, printRates, printTargets } from './support/report.js';
import { startCoatcheck, startSurroundings } from './support/subjects.js';

const message = (text) => Buffer.concat([Buffer.of(0, 0, 0, text.length >> 8, text.length & 255), Buffer.from(text)]);

/** A bare HTTP/2 server: a gRPC library would take more of its core than the gateway takes of its own. */
async function startGrpcUpstream() {
  const reply = message(REPLY);
  const server = createServer().on('stream', (stream, headers) => {
    stream.on('error', () => {}).resume();
    stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': headers.authorization ? '0' : '16' }));
    stream.on('end', () => {
      stream.respond({ ':status': 200, 'content-type': 'application/grpc' }, { waitForTrailers: true });
      stream.end(reply);
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => void server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

async function callGrpc(port, authorization, seconds) {
  const session = connect(`http://127.0.0.1:${port}`);
  const head = {
    ':method': 'POST',
    ':path': '/shop.Items/List',
    'content-type': 'application/grpc',
    te: 'trailers',
    authorization,
  };
  const start = performance.now();
  let requests = 0;
  async function caller() {
    for (; performance.now() - start < seconds * 1000; requests++) {
      let status: string;
      const stream = session.request(head).on('trailers', (trailers) => {
        status = trailers['grpc-status'];
      });
      await once(stream.end(message('all')).resume(), 'close');
      if (status !== '0') throw new Error(`A gRPC call ended with the status ${status}`);
    }
  }
  await Promise.all(Array.from({ length: CONNECTIONS }, caller));
  session.close();
  return { requests, microseconds: (performance.now() - start) * 1000 };
}

/** The measured site has 20 routes too. */
function manySites({ provider, upstreamPort }) {
  const api = `http://127.0.0.1:${upstreamPort}/guarded`;
  const routes = Array.from({ length: 20 }, (_, index) => ({ path: index ? `/r${index}` : '/api', api }));
  const site = (index) => [
    `s${index}`,
    { publicUrl: `http://s${index}.localhost`, providers: { main: provider.config }, routes },
  ];
  return { routes, sites: Object.fromEntries(Array.from({ length: 499 }, (_, index) => site(index))) };
}

it('other kinds of call', async () => {
  const around = await startSurroundings();
  const bearer = { auth: 'session-or-bearer', bearer: { audience: 'api' } };
  const plain = await startCoatcheck('Signed-in GET', around, {
    routes: [
      { path: '/api', api: `http://127.0.0.1:${around.upstreamPort}/guarded`, ...bearer },
      { path: '/shop.Items', grpc: await startGrpcUpstream(), ...bearer },
    ],
  });
  const authorization = `Bearer ${await around.provider.accessToken({ exp: Math.floor(Date.now() / 1000) + 7200 })}`;
  const subjects = [
    plain,
    await startCoatcheck('With the access log, to a file', around, { log: { access: true } }),
    { ...plain, name: 'POST of 1 KB', requests: [rawRequest(plain.headers, REPLY)] },
    { ...plain, name: 'Bearer JWT, one token', headers: { host: plain.headers.host, authorization } },
    await startCoatcheck('DPoP, a new proof per call', around, { settings: { dpop: true } }),
    { ...plain, name: 'gRPC unary, bearer JWT', load: (seconds) => callGrpc(plain.port, authorization, seconds) },
    await startCoatcheck('Among 500 sites of 20 routes', around, manySites(around)),
  ];
  const results = await measureInTurns(subjects);
  printRates('Other kinds of call, over HTTP/1.1 without TLS', results);
  const [get, grpc, amongMany] = [results[0], ...results.slice(-2)];
  printTargets([
    atLeast('500 sites, to one route', ratioOf(amongMany.rates, get.rates), 0.95),
    atMost("CPU for a gRPC call, to a GET's", grpc.cpu / get.cpu, 2.5),
  ]);
});

it('a device-bound session', async () => {
  const around = await startSurroundings({ secure: true });
  const [free, bound] = [
    await startCoatcheck('Not bound', around),
    await startCoatcheck('Bound', around, { session: { deviceBinding: true } }),
  ];
  const offer = bound.visitor.transcript.map(({ headers }) => headers['secure-session-registration']).find(Boolean);
  const [path, jti, authorization] = [...offer.matchAll(/"([^"]*)"/g)].map(([, value]) => value);
  const { privateKey, publicKey } = await generateKeyPair('ES256');
  const proof = await new SignJWT({ jti, authorization })
    .setProtectedHeader({ alg: 'ES256', typ: 'dbsc+jwt', jwk: await exportJWK(publicKey) })
    .sign(privateKey);
  expect(
    (await bound.visitor.call(bound.url + path, { method: 'POST', headers: { 'secure-session-response': proof } }))
      .status,
  ).toBe(200);
  const results = await measureInTurns([free, bound]);
  printRates('Device binding, over TLS and HTTP/2', results);
  printTargets([atLeast('Bound, to not bound', ratioOf(results[1].rates, results[0].rates), 0.95)]);
});

/** The provider shares its core with the callers and sets the pace, so the gateway's own CPU time is the figure. */
it('sign-ins and refreshes', async () => {
  const around = await startSurroundings();
  const gateway = await startCoatcheck('', around, { rateLimit: { perMinute: 0 } });
  const browsers = Array.from({ length: 8 }, () => new Visitor());
  const repeat = (step) => async (seconds) => {
    const start = performance.now();
    let requests = 0;
    await Promise.all(
      browsers.map(async (browser) => {
        for (; performance.now() - start < seconds * 1000; requests++) expect((await step(browser)).status).toBe(200);
      }),
    );
    around.provider.calls.length = around.provider.issued.length = 0;
    return { requests, microseconds: (performance.now() - start) * 1000 };
  };
  const steps = {
    'Sign-in, which replaces a session': (browser) =>
      browser.signIn(gateway.url, { loginPath: '/bff/login?returnUrl=/bff/healthz' }),
    Refresh: (browser) => browser.call(`${gateway.url}/bff/refresh`, { method: 'POST' }),
  };
  printRates(
    'Sign-ins and refreshes',
    await measureInTurns(Object.entries(steps).map(([name, step]) => ({ ...gateway, name, load: repeat(step) }))),
  );
  await Promise.all(browsers.map((browser) => browser.close()));
});
