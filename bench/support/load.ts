import { join } from 'node:path';
import { requireProgram } from '../../scripts/programs.mjs';
import { runProcess } from '../../test/support/process.js';
import { tempFolder } from '../../test/support/temp.js';
import { REPLY } from './configs.js';
import { cpuOf } from './usage.js';

export const CONNECTIONS = 64;
export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 7);
export const SECONDS = Number(process.env.BENCH_SECONDS ?? 1);
/** In several turns, since V8 compiles much anew once it has seen connections close. */
const WARM_UP_TURNS = [3, 1, 1, 1];

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/** Compares within each round, where both met the machine in much the same state. */
export const ratioOf = (values, others) => median(values.map((value, round) => value / others[round]));

export function rawRequest(headers, body?) {
  const all = {
    accept: 'application/json',
    ...headers,
    ...(body && { 'content-type': 'application/json', 'content-length': body.length }),
  };
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${body ? 'POST' : 'GET'} /api/items HTTP/1.1\r\n${lines.join('')}\r\n${body ?? ''}`;
}

async function runWrk({ name, port, headers, requests = [rawRequest(headers)] }, seconds) {
  const file = join(tempFolder({ requests: requests.join('\0') }), 'requests');
  const options = [
    '-t1',
    `-c${CONNECTIONS}`,
    `-d${seconds}s`,
    '--timeout',
    '10s',
    '-s',
    join(import.meta.dirname, 'load.lua'),
  ];
  const { output } = await runProcess(requireProgram('wrk'), [
    ...options,
    `http://127.0.0.1:${port}`,
    '--',
    file,
    `${REPLY.length}`,
  ]);
  const result = JSON.parse(/^result (.*)/m.exec(output)?.[1] ?? '{}');
  if (!result.requests || result.failed > 0) throw new Error(`${name} gave replies other than 200:\n${output}`);
  return result;
}

/** 16 connections of 4 streams. A subject without HTTP/2 gets 64 connections of HTTP/1.1. */
async function runH2load(
  { name, port, headers: { host, ...headers }, path = '/api/items', bytes = REPLY.length, lacksHttp2 },
  seconds,
) {
  const shape = lacksHttp2 ? ['--h1', `-c${CONNECTIONS}`] : [`-c${CONNECTIONS / 4}`, '-m4'];
  const named = Object.entries(headers).flatMap(([header, value]) => ['-H', `${header}: ${value}`]);
  const target = [`--connect-to=127.0.0.1:${port}`, `https://${host}${path}`];
  const { output } = await runProcess(requireProgram('h2load'), [
    ...shape,
    `-D${seconds}`,
    '--warm-up-time=200ms',
    ...named,
    ...target,
  ]);
  const [requests, ...faults] = (
    /(\d+) succeeded, (\d+) failed, (\d+) errored.*?(\d+) 3xx, (\d+) 4xx, (\d+) 5xx/s.exec(output) ?? []
  )
    .slice(1)
    .map(Number);
  // The bytes, like the CPU time, cover the warm-up too.
  const allReplies = Number(/\((\d+)\) data/.exec(output)?.[1]) / bytes;
  if (!requests || faults.some(Boolean) || !(allReplies >= requests))
    throw new Error(`${name} gave replies other than a whole 200:\n${output}`);
  return { requests, microseconds: seconds * 1e6, cpuShare: requests / allReplies };
}

/**
 * Warms each subject up, then measures them in turns, so that a slow spell of the machine hits all alike.
 * A subject may bring its own `load(seconds)`. Gives each one's median rate and CPU time per request.
 */
export async function measureInTurns(subjects) {
  const loadOf = (subject) =>
    subject.load ?? ((seconds) => (subject.url.startsWith('https') ? runH2load : runWrk)(subject, seconds));
  const samples = subjects.map(() => []);
  for (const subject of subjects) for (const seconds of WARM_UP_TURNS) await loadOf(subject)(seconds);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, subject] of subjects.entries()) {
      const before = cpuOf(subject.child.pid);
      const { requests, microseconds, cpuShare = 1 } = await loadOf(subject)(SECONDS);
      samples[index].push({
        rate: (requests / microseconds) * 1e6,
        cpu: ((cpuOf(subject.child.pid) - before) * cpuShare) / requests,
      });
    }
  }
  return subjects.map(({ name }, index) => {
    const rates = samples[index].map(({ rate }) => rate);
    return {
      name,
      rates,
      rate: median(rates),
      cpu: median(samples[index].map(({ cpu }) => cpu)),
    };
  });
}
