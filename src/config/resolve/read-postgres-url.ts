import { isLoopback } from '../../http/is-loopback.js';
import { withoutBrackets } from '../../http/url-parts.js';
import type { Scope } from './scope.js';

const USAGE = 'must be postgres://USER[:PASSWORD]@HOST[:PORT][/DATABASE], with one host (percent-encode the password)';
const PREFIX = /^[a-z_][a-z0-9_]{0,39}$/;

/** libpq's `require` checks no certificate. Here it does. */
const TLS_MODES = new Map<string, PostgresTarget['tls']>([
  ['disable', 'disable'],
  ['require', 'verify-full'],
  ['verify-ca', 'verify-ca'],
  ['verify-full', 'verify-full'],
]);

export interface PostgresTarget {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly password: string;
  readonly database: string;
  readonly tls: 'disable' | 'verify-ca' | 'verify-full';
  /** Of the tables' names. */
  readonly prefix: string;
}

export const isPostgresUrl = (store: string): boolean => /^\s*postgres(ql)?:/i.test(store);

function readParts(store: string) {
  try {
    const { hostname, port, username, password, pathname, search, searchParams, hash } = new URL(store);
    // After a bare "/", "?" or "#" in the password, its rest would be taken for a name that errors quote.
    if (!username || !/^[\w.:[\]-]+$/.test(hostname) || hash || /@/.test(pathname + search)) return undefined;
    return {
      host: withoutBrackets(hostname),
      port: Number(port || 5432),
      user: decodeURIComponent(username),
      password: decodeURIComponent(password),
      database: decodeURIComponent(pathname.slice(1) || username),
      options: searchParams,
    };
  } catch {
    return undefined;
  }
}

/** Its reports quote no part of the URL. */
export function readPostgresUrl(store: string, ca: string | undefined, scope: Scope): PostgresTarget | undefined {
  const refuse = (key: 'store' | 'ca', problem: string): undefined => void scope.report(key, problem);
  const parts = readParts(store);
  if (!parts) return refuse('store', USAGE);
  const { options, ...address } = parts;
  if ([...options.keys()].some((key) => !['sslmode', 'prefix'].includes(key) || options.getAll(key).length > 1))
    return refuse('store', 'takes only the options sslmode and prefix, once each; name a CA file in session.ca');
  const prefix = options.get('prefix') ?? 'coatcheck_';
  if (!PREFIX.test(prefix))
    return refuse('store', 'needs a prefix of 1 to 40 lower-case letters, digits and underscores, with no digit first');
  const tls = TLS_MODES.get(
    options.get('sslmode') ?? (!ca && isLoopback(new URL(store).hostname) ? 'disable' : 'verify-full'),
  );
  if (!tls) return refuse('store', 'needs sslmode=verify-full, require, verify-ca or disable; TLS is always verified');
  if (ca && tls === 'disable') return refuse('ca', 'has no effect with sslmode=disable');
  if (!ca && tls === 'verify-ca')
    return refuse('ca', 'is required with sslmode=verify-ca, or any public certificate would be accepted');
  return { ...address, tls, prefix };
}
