import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { loadConfig } from '../config/load-config.js';
import { type Config, sitesOf } from '../config/parse-config.js';
import { type Block, fieldsOf } from '../config/read/source.js';
import { MAIN_SITE } from '../config/resolve/site-hosts.js';
import type { Gateway } from '../embedding/gateway.js';
import { isRefusal, reasonOf } from '../http/refusal.js';
import { KEY_FILE } from '../sessions/key-file.js';
import type { SessionFilter } from '../sessions/search-sessions.js';
import type { SessionSummary } from '../sessions/session.js';
import { DATA_FILE } from '../stores/embedded/check-data-file.js';
import type { Log } from '../telemetry/log.js';
import { asPlainText } from '../telemetry/plain-text.js';
import { UsageError } from './usage-error.js';

interface Options extends SessionFilter {
  readonly config?: string;
  readonly json?: boolean;
}

const COLUMNS = [
  'id',
  'site',
  'provider',
  'sub',
  'sid',
  'createdAt',
  'expiresAt',
  'deviceBound',
  'address',
  'userAgent',
] as const;

/** What only serving needs is left out: its files and variables may be absent here, and no upstream is probed. */
const withoutRoutes = ({ routes, tls, pages, ...rest }: Block): Block => rest;

const withoutServing = ({ admin, forwardAuth, shutdown, sites, ...rest }: Block): Block => ({
  ...withoutRoutes(rest),
  sites: Object.fromEntries(
    Object.entries(fieldsOf(sites)).map(([name, site]) => [name, withoutRoutes(fieldsOf(site))]),
  ),
  // Closing waits up to this long for revocations.
  shutdown: { deadline: '1m' },
});

/** A gateway would make what is missing, and then report no sessions. */
function requireStore({ session }: Config): void {
  const files = session.redis || session.postgres ? [] : [DATA_FILE, ...(session.keys ? [] : [KEY_FILE])];
  const absent = files.map((name) => join(session.store, name)).find((path) => !existsSync(path));
  if (!absent) return;
  throw new Error(
    `There is no session store to open: ${absent} is missing or out of reach. Run this as the gateway's user, with its config.`,
  );
}

function logFor(action: string): Log {
  const ignore = (): void => {};
  const warn: Log['warn'] = ({ reason }, message) => console.error(asPlainText(`coatcheck: ${message}: ${reason}`));
  // Only revoking needs the provider, and a store that fails is reported by the failure itself.
  return { debug: ignore, info: ignore, warn: action === 'revoke' ? warn : ignore, error: ignore };
}

function tabulate(sessions: readonly SessionSummary[]): string {
  const columns = COLUMNS.filter(
    (name) => (name !== 'site' && name !== 'deviceBound') || sessions.some((session) => session[name]),
  );
  const rows = [
    columns,
    ...sessions.map((session) => columns.map((name) => asPlainText(String(session[name] ?? '-')))),
  ];
  const widths = columns.map((_, column) => rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0));
  const line = (row: readonly string[]): string => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join('  ');
  return rows.map((row) => line(row).trimEnd()).join('\n');
}

async function list(gateway: Gateway, filter: SessionFilter, json?: boolean): Promise<string> {
  const sessions: SessionSummary[] = [];
  let cursor: string | undefined;
  do {
    const page = await gateway.listSessions(filter, { cursor });
    sessions.push(...page.sessions);
    cursor = page.cursor;
  } while (cursor);
  sessions.sort((a, b) => Date.parse(b.createdAt) - Date.parse(a.createdAt));
  if (json) return asPlainText(JSON.stringify({ sessions }));
  return sessions.length > 0 ? tabulate(sessions) : 'No sessions.';
}

async function revoke(gateway: Gateway, filter: SessionFilter, json?: boolean): Promise<string> {
  const ended = await gateway.endSessions(filter);
  return json ? JSON.stringify({ ended }) : `Ended ${ended} ${ended === 1 ? 'session' : 'sessions'}.`;
}

export async function run(action: string, { config: file, json, ...filter }: Options): Promise<void> {
  if (action !== 'list' && action !== 'revoke') throw new UsageError('Say `sessions list` or `sessions revoke`.');
  const [empty] = Object.entries(filter).find(([, value]) => value === '') ?? [];
  if (empty) throw new UsageError(`--${empty} is empty.`);
  if (action === 'revoke' && !filter.sub && !filter.sid && !filter.id)
    throw new UsageError('Name the sessions to end with --sub, --sid or --id.');

  const config = await loadConfig(file, { adjust: withoutServing });
  const providers = [...new Set(sitesOf(config).flatMap((site) => site.providers.map(({ name }) => name)))];
  const sites = sitesOf(config).map(({ name = MAIN_SITE }) => name);
  if (filter.site && !sites.includes(filter.site)) throw new UsageError(`--site must be one of ${sites.join(', ')}.`);
  if (filter.provider && !providers.includes(filter.provider))
    throw new UsageError(`--provider must be one of ${providers.join(', ')}.`);
  requireStore(config);
  const { createGateway } = await import('../embedding/gateway.js');
  const gateway = await createGateway(config, { log: logFor(action) });
  const output = await (action === 'list' ? list : revoke)(gateway, filter, json)
    .catch((error) => {
      throw isRefusal(error, 'store_unavailable') ? new Error(`The session store failed: ${reasonOf(error)}`) : error;
    })
    .finally(() => gateway.close());
  // Discovery may still be waiting for a provider that is down. A reader such as `head` may leave early.
  process.stdout.on('error', () => {}).write(`${output}\n`, () => process.exit(0));
}
