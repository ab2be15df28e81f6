import { withoutBrackets } from '../../http/url-parts.js';
import type { Settings } from '../schema/schema.js';
import { isPostgresUrl, type PostgresTarget, readPostgresUrl } from './read-postgres-url.js';
import type { Scope } from './scope.js';

const REDIS_URL =
  /^(?:redis|valkey)(s?)(?:\+(sentinel|cluster))?:\/\/(?:([^/]*)@)?([^/?#@]+)(\/[^?#]*)?(?:\?([^#]*))?$/i;
const REDIS_OPTIONS = ['prefix', 'sentinelUsername', 'sentinelPassword'];
const USAGE =
  'must be a folder, postgres://USER:PASSWORD@HOST:PORT/DATABASE, redis://[USER:PASSWORD@]HOST:PORT[/DB], redis+sentinel://HOST:PORT,HOST:PORT/MASTER[/DB] or redis+cluster://HOST:PORT,HOST:PORT (rediss for TLS; percent-encode the password)';

export interface RedisTarget {
  readonly mode: 'single' | 'sentinel' | 'cluster';
  readonly tls: boolean;
  readonly nodes: readonly { readonly host: string; readonly port: number }[];
  readonly username?: string;
  readonly password?: string;
  readonly sentinelUsername?: string;
  readonly sentinelPassword?: string;
  readonly master?: string;
  readonly db: number;
  readonly prefix: string;
}

export type SessionConfig = Readonly<Settings['session'] & { redis?: RedisTarget; postgres?: PostgresTarget }>;

/** Throws on any malformed part. `URL` alone will not do: it takes only one host. */
function readRedisUrl(url: string): RedisTarget {
  const [, secure, kind, credentials = '', hosts = '', path = '', query] = REDIS_URL.exec(url.trim()) ?? [];
  const mode = (kind?.toLowerCase() ?? 'single') as RedisTarget['mode'];
  const nodes = hosts.split(',').map((host) => {
    const { hostname, port } = new URL(`redis://${host}`);
    return { host: withoutBrackets(hostname), port: Number(port || (mode === 'sentinel' ? 26379 : 6379)) };
  });
  const segments = path.split('/').filter(Boolean).map(decodeURIComponent);
  const master = mode === 'sentinel' ? segments.shift() : undefined;
  const [db = '0', ...surplus] = segments;
  const options = new URLSearchParams(query);
  const malformed =
    nodes.some((node) => !node.host) ||
    (mode === 'single' && nodes.length > 1) ||
    (mode === 'sentinel' && !master) ||
    !(mode === 'cluster' ? /^0$/ : /^\d+$/).test(db) ||
    surplus.length > 0 ||
    [...options.keys()].some((key) => !REDIS_OPTIONS.includes(key));
  if (malformed) throw new TypeError('Not a Redis URL');
  const [user = '', ...rest] = credentials.split(':').map(decodeURIComponent);
  return {
    ...Object.fromEntries(options),
    mode,
    tls: Boolean(secure),
    nodes,
    username: (rest.length && user) || undefined,
    password: (rest.length ? rest.join(':') : user) || undefined,
    master,
    db: Number(db),
    prefix: options.get('prefix') ?? 'coatcheck:',
  };
}

export function resolveSession(settings: Settings['session'], scope: Scope): SessionConfig {
  const ca = scope.file('ca', settings.ca);
  if (!/^\s*[a-z][\w+.-]+:\/|^[\w.-]+:\d+$/i.test(settings.store)) {
    const store = scope.resolve(settings.store);
    scope.privateFiles.push(store);
    scope.warnOfUnused(settings, ['ca'], 'with the embedded store');
    return { ...settings, store };
  }
  const server = isPostgresUrl(settings.store) ? 'PostgreSQL' : 'Redis';
  if (!settings.keys) {
    scope.report(
      'keys',
      `is required with ${server}, since all nodes must share it; make one with \`coatcheck keygen\``,
    );
  }
  if (server === 'PostgreSQL') return { ...settings, ca, postgres: readPostgresUrl(settings.store, ca, scope) };
  try {
    const redis = readRedisUrl(settings.store);
    if (ca && !redis.tls) scope.report('ca', 'has no effect without TLS; use a rediss:// URL');
    return { ...settings, ca, redis };
  } catch {
    scope.report('store', USAGE);
    return settings;
  }
}
