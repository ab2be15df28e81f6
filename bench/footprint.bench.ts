import { once } from 'node:events';
import { request } from 'node:http';
import { join } from 'node:path';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { expect, it } from 'vitest';
import { WebSocket } from 'ws';
import { atEnd } from '../test/support/gateway.js';
import { CLI } from '../test/support/process.js';
import { startUpstream } from '../test/support/upstream.js';
import { median } from './support/load.js';
import { megabytes, printTable, verdict, whole } from './support/report.js';
import { NODE, pinned, startCoatcheck, startSurroundings } from './support/subjects.js';
import { heapOf, residentOf } from './support/usage.js';

const SOCKETS = 5000;
const GIGABYTE = 2 ** 30;
const CHUNK = Buffer.alloc(2 ** 16);
const SLOW_BYTES_PER_MS = (50 * 2 ** 20) / 1000;

const gigabyte = () => Readable.from(Array(GIGABYTE / CHUNK.length).fill(CHUNK));

/** Reads at 50 MB/s, far less than the sender offers. Gives the number of bytes. */
async function readSlowly(source) {
  const start = performance.now();
  let bytes = 0;
  const write = (chunk, _encoding, done) => {
    bytes += chunk.length;
    const ahead = bytes / SLOW_BYTES_PER_MS - (performance.now() - start);
    if (ahead > 10) setTimeout(done, ahead);
    else done();
  };
  await pipeline(source, new Writable({ write }));
  return bytes;
}

async function measureTransfer({ port, headers, child }, upstream) {
  upstream.handler = async (incoming, response) => {
    response.setHeader('x-received', await readSlowly(incoming));
    await pipeline(gigabyte(), response);
  };
  const before = residentOf(child.pid);
  let peak = before;
  const sampler = setInterval(() => {
    peak = Math.max(peak, residentOf(child.pid));
  }, 20);
  const call = request({ host: '127.0.0.1', port, path: '/api/file', method: 'PUT', headers });
  const [[response]] = await Promise.all([once(call, 'response'), pipeline(gigabyte(), call)]);
  expect([Number(response.headers['x-received']), await readSlowly(response)]).toEqual([GIGABYTE, GIGABYTE]);
  clearInterval(sampler);
  return peak - before;
}

async function measureSockets({ port, url, headers, child }, upstream) {
  const sockets = [];
  async function openOne() {
    const socket = new WebSocket(`ws://127.0.0.1:${port}/api/live`, { origin: url, headers });
    sockets.push(socket);
    await once(socket, 'open');
    socket.send('hello');
    await once(socket, 'message');
  }
  await heapOf(child);
  const before = residentOf(child.pid);
  while (sockets.length < SOCKETS) await Promise.all(Array.from({ length: 50 }, openOne));
  await heapOf(child);
  const growth = residentOf(child.pid) - before;
  expect(upstream.webSockets.size).toBe(SOCKETS);
  for (const socket of sockets) socket.terminate();
  return growth / SOCKETS;
}

async function timeStart({ folder, port, child }, cores) {
  await child.stop();
  const times = [];
  for (let run = 0; run < 7; run++) {
    const start = performance.now();
    const next = pinned(NODE, [CLI, 'serve', join(folder, 'coatcheck.json')], { cores });
    await next.waitUntil('readiness', async () => (await fetch(`http://127.0.0.1:${port}/bff/readyz`)).ok);
    times.push(performance.now() - start);
    await next.stop();
  }
  return median(times);
}

it('memory and start-up', async () => {
  const [around, upstream] = await Promise.all([startSurroundings(), startUpstream()]);
  atEnd(upstream.stop);
  // A new process for each, so that none inherits memory that another has already grown.
  const fresh = () => startCoatcheck('Coatcheck', around, { routes: [{ path: '/api', api: upstream.url }] });
  const transfer = await measureTransfer(await fresh(), upstream);
  const perSocket = await measureSockets(await fresh(), upstream);
  const subject = await fresh();
  const starts = { 'two cores': await timeStart(subject, '0,1'), 'one core': await timeStart(subject, '1') };
  printTable(
    'Memory and start-up',
    ['Measure', 'Measured', 'Target', ''],
    [
      [
        'Peak growth: 1 GB up and 1 GB down, to readers at 50 MB/s',
        megabytes(transfer),
        'under 100 MB',
        verdict(transfer < 100 * 2 ** 20),
      ],
      [
        `Each of ${whole(SOCKETS)} idle WebSockets`,
        `${whole(perSocket / 1024)} KB`,
        'under 50 KB',
        verdict(perSocket < 50 * 1024),
      ],
      ...Object.entries(starts).map(([cores, time]) => [
        `Start to ready, on ${cores}`,
        `${whole(time)} ms`,
        'under 1 s',
        verdict(time < 1000),
      ]),
    ],
  );
});
