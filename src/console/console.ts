import { readFile } from 'node:fs/promises';
import { contentType } from 'mime-types';
import type { Work } from '../gateway/engine.js';
import { explainRequest } from '../gateway/explain-request.js';
import type { Runtime } from '../gateway/runtime.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import { methodNotAllowed } from '../http/refusal.js';
import { MOST_SHOWN } from './history.js';
import { overviewOf } from './overview.js';
import { plotsOf } from './plots.js';
import type { Fact, ReadTraffic, TrafficReply } from './shapes.js';

export { History } from './history.js';

/** The console's paths on the admin listener. */
export interface WebConsole {
  /** The page, which holds no data. */
  readonly files: ReadonlyMap<string, Work>;
  /** Only for who has the token. */
  readonly answers: ReadonlyMap<string, Work>;
}

const PAGE = new URL('../../dist/console/page/', import.meta.url);
const SCRIPTS = ['main', 'ask', 'draw', 'glance', 'requests', 'routes', 'sessions'];
const MOST_WORDS = 8;

const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'connect'].map((kind) => `${kind}-src 'self'`),
  ...['base-uri', 'form-action', 'frame-ancestors', 'trusted-types'].map((name) => `${name} 'none'`),
  "require-trusted-types-for 'script'",
].join('; ');

const HEADERS = Object.entries({
  'content-security-policy': POLICY,
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
}).flat();

const onGet =
  (work: Work): Work =>
  (exchange, runtime) => {
    if (exchange.method !== 'GET' && exchange.method !== 'HEAD') throw methodNotAllowed(['GET', 'HEAD']);
    return work(exchange, runtime);
  };

const file = (name: string): Work =>
  onGet(async ({ reply }) =>
    reply.send(200, ['content-type', String(contentType(name)), ...HEADERS], await readFile(new URL(name, PAGE))),
  );

const answer = (ask: (parameters: Parameters, runtime: Runtime) => unknown): Work =>
  onGet(async (exchange, runtime) => {
    exchange.record.step = 'poll';
    exchange.reply.json(await ask(await readParameters(exchange), runtime));
  });

async function gather(parameters: Parameters, read: ReadTraffic): Promise<TrafficReply> {
  const words = parameters.get('find')?.toLowerCase().match(/\S+/g)?.slice(0, MOST_WORDS) ?? [];
  const parts = await read({ status: parameters.get('status') ?? '', words });
  const entries = parts.flatMap((part) => part?.entries ?? []).sort((one, other) => other.time - one.time);
  return {
    entries: entries.slice(0, MOST_SHOWN),
    plots: plotsOf(parts.flatMap((part) => part?.slots ?? [])),
    workers: parts.length,
    silentWorkers: parts.filter((part) => !part).length,
  };
}

const explain = (parameters: Parameters, { config }: Runtime): Fact[] =>
  explainRequest(config, parameters.get('method') ?? 'GET', parameters.get('path') ?? '').map(([label, text]) => ({
    label,
    text,
    tone: label === 'Refused' ? 'bad' : 'plain',
  }));

export function createConsole(read: ReadTraffic): WebConsole {
  const assets = ['style.css', 'icon.svg', ...SCRIPTS.map((name) => `${name}.js`)];
  return {
    files: new Map([
      ...['/console', '/console/'].map((path) => [path, file('index.html')] as const),
      ...assets.map((name) => [`/console/${name}`, file(name)] as const),
    ]),
    answers: new Map([
      ['/console/traffic', answer((parameters) => gather(parameters, read))],
      ['/console/overview', answer((_, runtime) => overviewOf(runtime))],
      ['/console/explain', answer(explain)],
    ]),
  };
}
