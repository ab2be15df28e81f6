import { isLoopback } from '../http/is-loopback.js';
import { portOf, withoutBrackets } from '../http/url-parts.js';
import { ConfigError, formatProblem, type Problem } from './config-error.js';
import { LIMITS } from './limits.js';
import { fieldsOf } from './read/source.js';
import { resolveSession, type SessionConfig } from './resolve/resolve-session.js';
import { resolveFurtherSites, resolveSite, type SiteConfig } from './resolve/resolve-site.js';
import { type ParseOptions, Scope } from './resolve/scope.js';
import { readShape, wellFormedKeys } from './schema/read-shape.js';
import type { Address } from './schema/scalars.js';
import { configSchema, type Settings } from './schema/schema.js';

/** A checked, frozen config: defaults filled in, presets applied, paths absolute. */
export interface Config extends SiteConfig, Readonly<Omit<Settings, keyof SiteConfig | 'sites'>> {
  readonly listen: Address;
  readonly tls?: Settings['tls'];
  readonly session: SessionConfig;
  /** The further sites. The config itself is the main one. */
  readonly sites: readonly SiteConfig[];
  /** Files and folders that no route may serve: the config, its secrets and the store. */
  readonly privateFiles: readonly string[];
  /** Where the config does less than it seems to, each with its cure. The gateway warns of them, and `check` fails. */
  readonly findings: readonly string[];
}

export const sitesOf = (config: Config): SiteConfig[] => [config, ...config.sites];

const parsed = new WeakSet<object>();

export const isConfig = (value: object): value is Config => parsed.has(value);

function resolveListeners(settings: Partial<Settings>, url: URL | undefined, scope: Scope) {
  const { tls, admin, forwardAuth } = settings;
  const ownPort = url && isLoopback(url.hostname) ? portOf(url) : 0;
  const listen =
    settings.listen ?? (ownPort ? { host: url && withoutBrackets(url.hostname), port: ownPort } : { port: 8080 });
  const taken = [listen];
  function separate<Block extends { listen: Address }>(key: string, block: Block | undefined): Block | undefined {
    if (!block) return undefined;
    const own = { host: block.listen.host ?? '127.0.0.1', port: block.listen.port };
    if (own.port && taken.some(({ host, port }) => port === own.port && (host ?? own.host) === own.host)) {
      scope.at(key).report('listen', 'is taken by another listener; choose a port of its own');
    }
    taken.push(own);
    return { ...block, listen: own };
  }
  const files = scope.at('tls');
  if (!tls?.clientCa) files.warnOfUnused(tls, ['clientCertOptional'], 'without clientCa');
  if (tls && url?.protocol === 'http:') scope.report('publicUrl', 'must start with https://, since tls is set');
  return {
    listen,
    admin: separate('admin', admin),
    forwardAuth: separate('forwardAuth', forwardAuth),
    tls: tls && {
      ...tls,
      cert: files.file('cert', tls.cert),
      key: files.file('key', tls.key),
      clientCa: files.file('clientCa', tls.clientCa),
    },
  };
}

function freeze<Value>(value: Value): Value {
  if (typeof value === 'object' && value !== null) Object.values(Object.freeze(value)).forEach(freeze);
  return value;
}

/** For a config that is known to be checked, as one from our primary process is. */
export function adoptConfig(config: Config): Config {
  parsed.add(config);
  return freeze(config);
}

/** Checks a config as it is written. There is a `config` only if there are no problems. */
export function tryConfig(input: unknown, options: ParseOptions): { config?: Config; problems: readonly Problem[] } {
  const scope = new Scope(options);
  readShape(configSchema, input, scope.problems);
  if (scope.problems.length > LIMITS.problems) return { problems: scope.problems };
  const fields = fieldsOf(input);
  const settings = wellFormedKeys(configSchema, fields);
  const session = settings.session && resolveSession(settings.session, scope.at('session'));
  const surroundings = { ...settings, hasForwardAuth: Boolean(fields.forwardAuth) };
  const main = resolveSite(fields, settings, surroundings, scope);
  const sites = resolveFurtherSites(fields.sites, main, surroundings, scope.at('sites'));
  const url = settings.publicUrl ? new URL(settings.publicUrl) : undefined;
  const config = {
    ...settings,
    ...main,
    ...resolveListeners(settings, url, scope),
    session,
    sites,
    privateFiles: scope.privateFiles,
  };
  if (scope.problems.length > 0) return { problems: scope.problems };
  const findings = (options.locate?.(scope.findings) ?? scope.findings).map(formatProblem);
  return { config: adoptConfig({ ...config, findings } as Config), problems: [] };
}

/** Checks a config as it is written. Throws a `ConfigError` that holds every problem. */
export function parseConfig(input: unknown, options: ParseOptions = {}): Config {
  const { config, problems } = tryConfig(input, options);
  if (!config) throw new ConfigError(problems);
  return config;
}
