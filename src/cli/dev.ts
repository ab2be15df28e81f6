import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { routeSchema } from '../config/schema/route-schema.js';
import { readHttpUrl } from '../config/schema/scalars.js';
import type { Target } from '../dev/adapt-config.js';
import { UsageError } from './usage-error.js';

interface Flags {
  readonly app?: string;
  readonly api?: readonly string[];
  readonly requireSignIn?: boolean;
  readonly port: string;
}

const URL_FORM = 'an http:// or https:// URL with no user name, query or fragment';

function readPort(text: string): number {
  const port = /^\d+$/.test(text) ? Number(text) : 0;
  if (port < 1 || port > 65535) throw new UsageError(`--port must be a number from 1 to 65535, not "${text}"`);
  return port;
}

function readApp(text: string): Target {
  if (readHttpUrl(text)) return { path: '/', app: text };
  if (text && statSync(text, { throwIfNoEntry: false })?.isDirectory()) return { path: '/', app: resolve(text) };
  throw new UsageError(`--app must be a folder that exists, or ${URL_FORM}, such as http://localhost:5173`);
}

function readApi(text: string): Target {
  const [, given, api = ''] = /^([^=]*)=(.*)$/s.exec(text) ?? [];
  if (given === undefined) throw new UsageError('--api must be PATH=URL, such as /api=http://localhost:3000');
  const { data: path, error } = routeSchema.shape.path.safeParse(given);
  if (path === undefined) throw new UsageError(`--api: "${given}" ${error?.issues[0]?.message}`);
  if (!readHttpUrl(api)) throw new UsageError(`--api: the target of ${path} must be ${URL_FORM}`);
  return { path, api };
}

function readTargets({ app, api = [], requireSignIn }: Flags): Target[] {
  if (requireSignIn && app === undefined)
    throw new UsageError('--require-sign-in needs --app; in a config, set auth: session on the route');
  const rules = requireSignIn && ({ auth: 'session' } as const);
  const targets = [...api.map(readApi), ...(app === undefined ? [] : [{ ...readApp(app), ...rules }])];
  const paths = targets.map(({ path }) => path.toLowerCase());
  const repeated = paths.find((path, index) => paths.indexOf(path) !== index);
  if (repeated) throw new UsageError(`--api: the path ${repeated} has two targets; give each a path of its own`);
  return targets;
}

export async function run(file: string | undefined, flags: Flags): Promise<void> {
  const options = { file, port: readPort(flags.port), targets: readTargets(flags) };
  // All state is on disk before it is answered for, so there is nothing to wait for.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(0));
  // These take a moment to load, which a mistyped flag need not wait for.
  const [{ startDev }, { formatBanner }, { reviewFolders }] = await Promise.all([
    import('../dev/start-dev.js'),
    import('../dev/banner.js'),
    import('./check/review-folders.js'),
  ]);
  const running = await startDev(options).catch((error) => {
    if (error.cause?.code !== 'EADDRINUSE') throw error;
    throw new Error(`port ${options.port} is already in use; stop the other program, or choose another with --port`);
  });
  const warnings = [running.config, ...running.config.sites].flatMap(reviewFolders);
  console.log(formatBanner(running, warnings));
}
