import type { z } from 'zod';
import { isLoopback } from '../http/is-loopback.js';
import { portOf, withoutBrackets } from '../http/url-parts.js';
import { ConfigError, formatProblem, type Problem } from './config-error.js';
import { LIMITS } from './limits.js';
import { isBlock } from './read/source.js';
import { checkPlainHttp, type ProviderConfig, resolveProvider } from './resolve/resolve-provider.js';
import { type ResolvedRoutes, resolveRoutes } from './resolve/resolve-routes.js';
import { resolveSession, type SessionConfig } from './resolve/resolve-session.js';
import { reviewRequirement } from './resolve/review-access.js';
import { reviewProvidersWithRoutes } from './resolve/review-providers.js';
import { type ParseOptions, Scope } from './resolve/scope.js';
import { type Requirement, requirement } from './schema/access-schema.js';
import { providerSchema } from './schema/provider-schema.js';
import { readShape } from './schema/read-shape.js';
import type { Address } from './schema/scalars.js';
import { configSchema, type Settings } from './schema/schema.js';

/** A checked, frozen config: defaults filled in, presets applied, paths absolute. */
export interface Config extends ResolvedRoutes, Readonly<Omit<Settings, 'providers' | 'routes' | 'session'>> {
  /** Has no trailing slash. */
  readonly publicUrl: string;
  readonly listen: Address;
  readonly providers: readonly ProviderConfig[];
  readonly session: SessionConfig;
  /** Files and folders that no route may serve: the config, its secrets and the store. */
  readonly privateFiles: readonly string[];
  /** Where the config does less than it seems to, each with its cure. The gateway warns of them, and `check` fails. */
  readonly findings: readonly string[];
}

const ENDPOINT_PATHS = /^\/(signin-idp|signout-(callback-)?oidc|bff\/(?!callback).*)$/;
const DIALECT_PATHS: Partial<Record<Settings['dialect'], RegExp>> = {
  'auth-gateway': /^\/(login|logout|userinfo|gatewaystatus)$/,
  blazor: /^\/api\/(account\/log(in|out)|user)$/,
};

const parsed = new WeakSet<object>();

export const isConfig = (value: object): value is Config => parsed.has(value);

const fieldsOf = (value: unknown): Record<string, unknown> => (isBlock(value) ? value : {});

/** A fault in one part must not hide the faults of another, so each well-formed part is checked further. */
const wellFormed = <Schema extends z.ZodType>(schema: Schema, value: unknown): z.output<Schema> | undefined =>
  schema.safeParse(value).data;

function resolveProviders(given: unknown, settings: Partial<Settings>, scope: Scope): ProviderConfig[] {
  const providers: ProviderConfig[] = [];
  const taken = new Set<string>();
  Object.entries(fieldsOf(given)).forEach(([name, value], index) => {
    const shape = wellFormed(providerSchema, value);
    if (!shape) return;
    const stem = settings.dialect === 'auth0' ? '/callback' : '/signin-oidc';
    const defaults = {
      callbackPath: index === 0 ? stem : `${stem}-${name}`,
      allowInsecureHttp: settings.allowInsecureHttp ?? true,
    };
    const provider = resolveProvider(name, shape, defaults, scope.at(name));
    const path = provider.callbackPath.toLowerCase();
    if (taken.has(path) || ENDPOINT_PATHS.test(path) || DIALECT_PATHS[settings.dialect ?? 'bff']?.test(path)) {
      scope.at(name).report('callbackPath', 'is taken; each provider needs a path of its own');
    }
    taken.add(path);
    providers.push(provider);
  });
  if (given === fieldsOf(given) && Object.keys(fieldsOf(given)).length === 0) {
    scope.report('', 'is empty; add a provider with issuer, clientId and clientSecret');
  }
  return providers;
}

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
  readShape(configSchema, input, [], scope.problems);
  if (scope.problems.length > LIMITS.problems) return { problems: scope.problems };
  const fields = fieldsOf(input);
  const settings: Partial<Settings> = Object.fromEntries(
    Object.entries(configSchema.shape).map(([key, schema]) => [key, wellFormed(schema, fields[key])]),
  );

  const url = settings.publicUrl ? new URL(settings.publicUrl) : undefined;
  checkPlainHttp(scope, 'publicUrl', settings.publicUrl, settings.allowInsecureHttp ?? true);
  if (url && !/^(\/[\w.~-]+)*\/*$/.test(url.pathname)) {
    scope.report('publicUrl', 'may have only letters, digits, "-", "_", "." and "~" in its path');
  }
  const policies: Record<string, Requirement | undefined> = Object.fromEntries(
    Object.entries(fieldsOf(fields.policies)).map(([name, value]) => [name, wellFormed(requirement, value)]),
  );
  const names = { providers: Object.keys(fieldsOf(fields.providers)), policies };
  for (const [name, policy] of Object.entries(policies)) reviewRequirement(policy, scope.at('policies', name));
  const given = Array.isArray(fields.routes) ? fields.routes : [];
  const routes = resolveRoutes(given, names, Boolean(fields.forwardAuth), scope.at('routes'));
  const providers = resolveProviders(fields.providers, settings, scope.at('providers'));
  reviewProvidersWithRoutes(providers, routes, Object.values(policies), scope);

  const config = {
    ...settings,
    ...resolveListeners(settings, url, scope),
    publicUrl: url?.href.replace(/\/+$/, ''),
    providers,
    ...routes,
    session: settings.session && resolveSession(settings.session, scope.at('session')),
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
