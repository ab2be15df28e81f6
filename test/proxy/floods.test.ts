// One client against a gateway that has 256 descriptors. All clients share one address, as behind a load balancer.
import { once } from 'node:events';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import { createCa } from '../support/certificates.js';
import { startStack } from '../support/gateway.js';
import { connectHttp2 } from '../support/http2.js';
import { CLI, startProcess } from '../support/process.js';
import { connectRaw, sendRaw } from '../support/raw.js';
import { tempFolder } from '../support/temp.js';
import { clientOf, PROTOCOLS, sessionHeaders } from '../support/wire.js';

const FLOOD = 300;
const CAP = 96;
const request = (line, more = '') => `${line} HTTP/1.1\r\nhost: a\r\n${more}\r\n`;
const from = (client) => `x-forwarded-for: ${client}\r\n`;

async function serveWithFewDescriptors(settings) {
  const folder = tempFolder({ 'coatcheck.json': JSON.stringify({ ...settings, listen: '127.0.0.1:0' }) });
  const command = [process.execPath, CLI, 'serve', join(folder, 'coatcheck.json')];
  const child = startProcess('sh', ['-c', 'ulimit -n 256 && exec "$@"', 'sh', ...command]);
  return { child, port: JSON.parse(await child.waitForLine('"msg":"listening"')).port };
}

describe.runIf(process.platform === 'linux')('with 256 descriptors', async () => {
  const stack = await startStack({
    config: ({ upstream }) => ({
      trustedProxies: ['127.0.0.1'],
      routes: [
        { path: '/api', api: upstream.url },
        { path: '/public', api: upstream.url, auth: 'none' },
      ],
    }),
  });
  const session = await sessionHeaders(stack);
  const { child, port } = await serveWithFewDescriptors(stack.settings);
  const warnings = () => child.stdout.split('\n').filter((line) => line.includes('"msg":"too many connections'));

  /** A flood of connections that each send these bytes. Gives what ends it. */
  const overHttp1 =
    (bytesOf, { answered = false } = {}) =>
    async () => {
      const connections = [];
      for (let count = 0; count < FLOOD; count++) {
        const connection = await connectRaw(port);
        connections.push(connection);
        connection.write(bytesOf(count));
        if (answered) await Promise.race([once(connection.socket, 'data'), once(connection.socket, 'close')]);
      }
      return () => connections.map(({ close }) => close());
    };

  async function overHttp2() {
    const clients = [connectHttp2(port), connectHttp2(port)];
    const answers = Array.from({ length: FLOOD }, (_, count) => {
      const { stream, ended } = clients[count % 2].open('/public/events', { ':method': 'GET', 'content-type': 'a/b' });
      return Promise.race([new Promise((resolve) => stream.end().on('response', resolve)), ended]);
    });
    await Promise.all(answers);
    return () => clients.map((client) => client.session.destroy());
  }

  it('keeps connections up to the cap, without a warning', async () => {
    const connections = await Promise.all(Array.from({ length: CAP }, () => connectRaw(port)));
    for (const { write } of connections) write(request('GET /bff/healthz'));
    for (const { waitFor } of connections) await waitFor('200 OK');
    expect([connections.filter(({ closed }) => closed), warnings()]).toEqual([[], []]);
    for (const { close } of connections) close();
  });

  it.each([
    ['silent connections', overHttp1(() => '')],
    ['slow heads', overHttp1(() => 'GET / HTTP/1.1\r\n')],
    ['idle connections', overHttp1(() => request('GET /bff/healthz'), { answered: true })],
    ['slow bodies at an endpoint', overHttp1(() => `${request('POST /bff/backchannel', 'content-length: 99\r\n')}x`)],
    ['slow bodies for an upstream', overHttp1(() => `${request('POST /public', 'content-length: 99\r\n')}x`)],
    ['event streams', overHttp1(() => request('GET /public/events'), { answered: true })],
    [
      'event streams from all over an IPv6 network',
      overHttp1((count) => request('GET /public/events', from(`2001:db8::${count}`)), { answered: true }),
    ],
    ['HTTP/2 streams', overHttp2],
  ])('%s lock nobody out, and cut no stream of another client', async (_name, flood) => {
    const ofUser = new WebSocket(`ws://127.0.0.1:${port}/api/live`, { origin: stack.url, headers: session });
    await once(ofUser, 'open');
    const ofVisitor = await connectRaw(port);
    ofVisitor.write(request('GET /public/events', from('192.0.2.7')));
    await ofVisitor.waitFor('data: open');

    const end = await flood();
    try {
      expect((await sendRaw(port, request('GET /bff/healthz'))).status).toBe(200);
      // Several at once, so that some need a new connection to the upstream.
      const call = () => sendRaw(port, request('GET /api/x', `cookie: ${session.cookie}\r\nx-csrf: 1\r\n`));
      expect((await Promise.all([call(), call(), call()])).map(({ status }) => status)).toEqual([200, 200, 200]);
      stack.upstream.sendEvent('still here');
      await ofVisitor.waitFor('still here');
      expect(ofUser.readyState).toBe(WebSocket.OPEN);
    } finally {
      end();
      ofVisitor.close();
      ofUser.terminate();
    }
  });

  it('tells calls from stalled handshakes with TLS too', async () => {
    const ca = createCa();
    const { certFile: cert, keyFile: key } = ca.issueServer();
    const secure = await serveWithFewDescriptors({
      ...stack.settings,
      publicUrl: 'https://localhost',
      tls: { cert, key },
    });
    const clientFor = (protocol) => clientOf(protocol, secure.port, { tls: { ca: ca.cert } });
    const streams = await Promise.all(PROTOCOLS.map((protocol) => clientFor(protocol).open('/public/events').head));
    const stalled = await Promise.all(Array.from({ length: FLOOD }, () => connectRaw(secure.port)));
    expect((await clientFor('HTTP/1.1').send('/bff/healthz')).status).toBe(200);
    stack.upstream.sendEvent('still here');
    for (const { body } of streams) expect(await body.some((chunk) => chunk.includes('still here'))).toBe(true);
    for (const { close } of stalled) close();
  });

  it('warns once a minute, with the cap and the cure', () => {
    expect(JSON.parse(warnings()[0])).toMatchObject({
      level: 'warn',
      cap: CAP,
      client: '127.0.0.1',
      msg: expect.stringContaining('ulimit -n'),
    });
    expect(warnings()).toHaveLength(1);
  });
});
