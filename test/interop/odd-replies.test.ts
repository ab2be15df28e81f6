// Replies that bend HTTP/1.1, sent through nginx, Caddy and the gateway. docs/limits.md states where they differ.
import { once } from 'node:events';
import { request } from 'node:http';
import { createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { atEnd, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { tempFolder } from '../support/temp.js';

const OK = 'HTTP/1.1 200 OK\r\n';
const BODY = 'Content-Length: 2\r\n\r\nhi';
const CHUNKS = '2\r\nhi\r\n0\r\n\r\n';
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;
const PEERS = 'nginx caddy';
const ALL = `${PEERS} coatcheck`;

/** The name, the bytes, who passes them (nginx 1.22, Caddy 2.6), and what differs from a GET that gets 200 "hi" on a connection left open. */
const REPLIES = [
  ['an unasked 100', `HTTP/1.1 100 Continue\r\n\r\n${OK}${BODY}`, 'caddy coatcheck'],
  [
    '102 and 103',
    `HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n${OK}${BODY}`,
    'caddy coatcheck',
  ],
  ['100 after 103', `HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n${OK}${BODY}`, 'caddy coatcheck'],
  [
    'an early 413',
    `HTTP/1.1 413 Too Large\r\nConnection: close\r\n${BODY}`,
    'nginx coatcheck',
    { status: 413, upload: true },
  ],
  ['bare LF in the head', 'HTTP/1.1 200 OK\nContent-Length: 2\n\nhi', PEERS],
  ['bare LF in chunks', `${CHUNKED}2\nhi\n0\n\n`, PEERS],
  ['a folded header', `${OK}X-Odd: a\r\n b\r\n${BODY}`, 'caddy'],
  ['a space before the colon', `${OK}X-Odd : a\r\n${BODY}`, 'caddy'],
  ['a space in a name', `${OK}X Odd: a\r\n${BODY}`, 'caddy'],
  ['a line with no colon', `${OK}Odd\r\n${BODY}`, 'nginx'],
  ['blanks around a value', `${OK}X-Odd:\t a \t\r\n${BODY}`, ALL, { odd: 'a' }],
  ['an empty value', `${OK}X-Odd:\r\n${BODY}`, ALL, { odd: '' }],
  ['UTF-8 in a value', `${OK}X-Odd: \xc3\xa4\r\n${BODY}`, ALL, { odd: '\xc3\xa4' }],
  ['Latin-1 in a value', `${OK}X-Odd: \xe4\xa0\r\n${BODY}`, ALL, { odd: '\xe4\xa0' }],
  ['a control character in a value', `${OK}X-Odd: a\x01b\r\n${BODY}`, ''],
  ['a header named constructor', `${OK}constructor: a\r\n__proto__: b\r\n${BODY}`, ALL],
  ['no reason phrase', `HTTP/1.1 200\r\n${BODY}`, ALL],
  ['a reason phrase in Latin-1', `HTTP/1.1 200 Gut gew\xe4hlt\r\n${BODY}`, ALL],
  ['two spaces before the status', `HTTP/1.1  200 OK\r\n${BODY}`, ALL],
  ['status 999', `HTTP/1.1 999 Odd\r\n${BODY}`, ALL, { status: 999 }],
  ['HTTP/1.2', `HTTP/1.2 200 OK\r\n${BODY}`, ALL],
  ['an empty line before the status', `\r\n${OK}${BODY}`, 'coatcheck'],
  ['HTTP/1.0 with no length', 'HTTP/1.0 200 OK\r\n\r\nhi', ALL, { closes: true }],
  [
    'HTTP/1.0 with chunks',
    `HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`,
    'nginx coatcheck',
    { closes: true },
  ],
  ['two equal lengths', `${OK}Content-Length: 2\r\n${BODY}`, PEERS],
  ['two different lengths', `${OK}Content-Length: 1\r\n${BODY}`, 'nginx'],
  ['a length with zeros and blanks', `${OK}Content-Length: 002 \r\n\r\nhi`, ALL],
  ['a length beside chunks', `${OK}Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`, PEERS],
  ['bytes after the body', `${OK}${BODY}more`, ALL],
  ['a second reply after the body', `${OK}${BODY}${OK}Content-Length: 4\r\n\r\nevil`, ALL],
  ['a body on 204', `HTTP/1.1 204 No Content\r\n${BODY}`, ALL, { status: 204, body: '' }],
  ['a length on 304', 'HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\n', ALL, { status: 304, body: '' }],
  ['a body on HEAD', `${OK}${BODY}`, ALL, { method: 'HEAD', body: '' }],
  ['chunk extensions', `${CHUNKED}2;a=b;c="d e"\r\nhi\r\n0;last\r\n\r\n`, ALL],
  ['a blank after a chunk size', `${CHUNKED}2 \r\nhi\r\n0\r\n\r\n`, PEERS],
  ['trailers', `${CHUNKED}2\r\nhi\r\n0\r\nX-Sum: 1\r\n\r\n`, ALL],
  ['a length among the trailers', `${CHUNKED}2\r\nhi\r\n0\r\nContent-Length: 2\r\n\r\n`, 'nginx'],
  ['Transfer-Encoding: Chunked', `${OK}Transfer-Encoding: Chunked\r\n\r\n${CHUNKS}`, ALL],
  ['Transfer-Encoding: identity', `${OK}Transfer-Encoding: identity\r\n\r\nhi`, 'nginx coatcheck', { closes: true }],
  ['Transfer-Encoding: gzip, chunked', `${OK}Transfer-Encoding: gzip, chunked\r\n\r\n${CHUNKS}`, 'nginx'],
  [
    'chunked twice',
    `${OK}Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`,
    'nginx coatcheck',
  ],
  ['a body cut short', `${OK}Content-Length: 9\r\n\r\nhi`, '', { closes: true }],
];

/** Answers /N with that reply as soon as the head is in, and any other path plainly. */
async function startOddUpstream() {
  const server = createServer((socket) => {
    socket.on('error', () => {}).unref();
    socket.on('data', (data) => {
      const [, path] = /^[A-Z]+ \/(\w+) HTTP/.exec(data.toString('latin1', 0, 40)) ?? [];
      if (!path) return;
      const [, bytes = `${OK}Content-Length: 5\r\n\r\nplain`, , { closes, upload } = {}] = REPLIES[path] ?? [];
      socket[closes || upload ? 'end' : 'write'](bytes, 'latin1');
    });
  });
  await once(server.listen(await freePort(), '127.0.0.1'), 'listening');
  atEnd(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

function ask(port, path, { upload, method = upload ? 'POST' : 'GET' } = {}, timeout = 15_000) {
  return new Promise((resolve) => {
    const headers = { host: `localhost:${port}`, connection: 'keep-alive' };
    const options = { host: '127.0.0.1', port, path, method, headers, agent: false };
    const call = request({ ...options, signal: AbortSignal.timeout(timeout) }, async (reply) => {
      const body = await text(reply).catch(() => undefined);
      resolve({ status: reply.statusCode, body, odd: reply.headers['x-odd'] });
      call.destroy();
    });
    call.on('error', ({ code }) => resolve({ code }));
    // The rest of an upload never comes, so the answer is early.
    if (upload) call.write('x'.repeat(1000));
    else call.end();
  });
}

describeWith(['nginx', 'caddy'], 'odd replies', () => {
  const ports = {};

  beforeAll(async () => {
    const upstream = await startOddUpstream();
    const { port } = await startStack({ config: { routes: [{ path: '/', api: `http://${upstream}`, auth: 'none' }] } });
    Object.assign(ports, { nginx: await freePort(), caddy: await freePort(), coatcheck: port });
    const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
    const cwd = tempFolder({
      'nginx.conf': `daemon off; master_process off; pid pid; error_log stderr; events {}
        http { access_log off; ${scratch.join(' ')} proxy_http_version 1.1; proxy_request_buffering off;
          server { listen 127.0.0.1:${ports.nginx}; location / { proxy_pass http://${upstream}; } } }`,
      Caddyfile: `{\nadmin off\nauto_https off\n}\n:${ports.caddy} {\nbind 127.0.0.1\nreverse_proxy ${upstream}\n}`,
    });
    const peers = {
      nginx: startProcess(requireProgram('nginx'), ['-p', cwd, '-c', 'nginx.conf']),
      caddy: startProcess(requireProgram('caddy'), ['run'], { cwd, env: { XDG_DATA_HOME: cwd, XDG_CONFIG_HOME: cwd } }),
    };
    for (const [name, peer] of Object.entries(peers)) {
      atEnd(() => peer.stop());
      await peer.waitUntil('it to serve', async () => (await ask(ports[name], '/plain')).status === 200);
    }
  });

  test.each(REPLIES.map((row, index) => [row[0], index]))('%s', async (_, index) => {
    const [, , passedBy, { status = 200, body = 'hi', odd, ...options } = {}] = REPLIES[index];
    const isPassed = (got) => got.status === status && got.body === body && (odd === undefined || got.odd === odd);
    const ours = await ask(ports.coatcheck, `/${index}`, options);
    if (passedBy.includes('coatcheck')) expect(ours).toMatchObject({ status, body, ...(odd !== undefined && { odd }) });
    else expect(ours.status === 502 || ours.body === undefined, 'refused, or visibly cut').toBe(true);
    // Other releases of the peers differ in detail. What matters is a reply that both pass and we do not.
    const peers = await Promise.all(['nginx', 'caddy'].map((name) => ask(ports[name], `/${index}`, options, 3000)));
    if (!passedBy.includes('coatcheck') && passedBy !== PEERS) expect(peers.map(isPassed)).toContain(false);
    if (passedBy === ALL) expect(peers.map(isPassed)).toContain(true);
    // Whatever came, the next caller gets a reply of their own.
    expect(await ask(ports.coatcheck, '/plain')).toEqual({ status: 200, body: 'plain' });
  });
});
