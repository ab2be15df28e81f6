import type { z } from 'zod';
import { type Block, fieldsOf, isBlock } from '../config/read/source.js';
import { bearer } from '../config/schema/access-schema.js';
import { providerSchema } from '../config/schema/provider-schema.js';
import { configSchema, siteSchema } from '../config/schema/schema.js';
import { isLoopback } from '../http/is-loopback.js';

/** A route from the command line. */
export type Target = { readonly path: string } & (
  | { readonly app: string; readonly auth?: 'session' }
  | { readonly api: string }
);

interface Surroundings {
  readonly port: number;
  readonly store: string;
  readonly targets: readonly Target[];
  /** The first reading, which reports the file's mistakes. It gets no copies of routes, or they would be told twice. */
  readonly isPlan?: boolean;
  /** How to reach the built-in provider that stands in for the one of this name. */
  clientAt(name: string, site?: string): Block;
}

// What an app can notice is kept. What ties the file to a deployment or a vendor, or may need a secret, is not.
const KEPT = {
  top: ['allowedOrigins', 'dialect', 'policies', 'pages', 'rateLimit', 'log', 'dev'],
  session: ['idleTimeout', 'maxLifetime', 'persistent', 'sameSite', 'concurrentProviders'],
  provider: [
    'label',
    'callbackPath',
    'par',
    'dpop',
    'require',
    'claimsMaxAge',
    'claimsGrace',
    'logoutEndsAllSessions',
    'allowInsecurePasswordGrant',
  ],
  bearer: ['audience', 'validate', 'cacheFor', 'allowMissingAudience', 'resourceMetadata'],
};

/** Unknown keys stay, and so does a value of the wrong shape, for the loader to report. */
function keep(value: unknown, schema: z.ZodObject, keys: readonly string[], added: Block = {}): unknown {
  const block = value ?? {};
  if (!isBlock(block)) return block;
  const kept = Object.entries(block).filter(([key]) => keys.includes(key) || !Object.hasOwn(schema.shape, key));
  return { ...Object.fromEntries(kept), ...added };
}

function adaptProvider(provider: unknown, client: Block): unknown {
  const { scopes, authorizeParams } = isBlock(provider) ? provider : ({} as Block);
  const audiences = Object.entries(authorizeParams ?? {}).filter(([name]) => /^(audience|resource)$/.test(name));
  return keep(provider, providerSchema, KEPT.provider, {
    ...client,
    proxy: 'off',
    // The built-in provider releases roles with this scope.
    scopes: scopes ? [scopes, 'profile'].flat() : undefined,
    authorizeParams: Object.fromEntries(audiences),
  });
}

const takesSession = ({ auth, app }: Block): boolean => (auth ? auth !== 'none' && auth !== 'bearer' : !app);

const hostOf = (route: unknown): string => String(fieldsOf(route).host ?? '').toLowerCase();

/**
 * Browsers take every name under localhost for this machine, so further hosts are served there. One that shares the
 * sign-in moves. Any other keeps its own name too, by which a client that is no browser can ask for it.
 */
function moveHosts(routes: readonly unknown[], publicHost: string | undefined, ownHost: string, isPlan = false) {
  const moving = new Set([publicHost?.toLowerCase(), ...routes.map(fieldsOf).filter(takesSession).map(hostOf)]);
  const copies: Block[] = [];
  const inPlace = routes.map((route) => {
    const host = hostOf(route);
    const isPublic = host === publicHost?.toLowerCase();
    if (!isBlock(route) || typeof route.host !== 'string' || (isLoopback(host) && !isPublic)) return route;
    const local = { ...route, host: isPublic ? ownHost : `${host}.localhost` };
    if (moving.has(host)) return local;
    if (!isPlan) copies.push(local);
    return route;
  });
  return [...inPlace, ...copies];
}

function adaptRoute(route: unknown): unknown {
  if (!isBlock(route)) return route;
  const adapted = { ...route };
  if (route.bearer) adapted.bearer = keep(route.bearer, bearer, KEPT.bearer);
  // Entra ID's own grant; the standard one does the same job.
  if (isBlock(route.token) && route.token.type === 'on-behalf-of') adapted.token = { ...route.token, type: 'exchange' };
  return adapted;
}

/** A route that the file has keeps its rules, and its place for the sake of line numbers. */
function aimAt(routes: readonly unknown[], target: Target): unknown[] {
  const bare = (path: unknown) => String(path).replace(/\/$/, '');
  const matches = (route: unknown): route is Block => isBlock(route) && bare(route.path) === bare(target.path);
  if (!routes.some(matches)) return [...routes, 'api' in target ? { ...target, provider: 'any' } : target];
  const noTarget = { api: undefined, app: undefined, grpc: undefined };
  return routes.map((route) => (matches(route) ? { ...route, ...noTarget, ...target } : route));
}

/** The keys that the top level and a further site have in common. Such a site is served at NAME.localhost. */
function adaptSite(raw: Block, site: string | undefined, { port, targets, clientAt, isPlan }: Surroundings): Block {
  const [, host, path = ''] = /^https?:\/\/([^/:]+)[^/]*(\/[^$]*$)?/.exec(String(raw.publicUrl)) ?? [];
  const { providers = { main: {} }, routes = [] } = raw;
  const ownHost = site ? `${site.toLowerCase()}.localhost` : 'localhost';
  const adaptProviders = (block: Block) =>
    Object.fromEntries(
      Object.entries(block).map(([name, value]) => [name, adaptProvider(value, clientAt(name, site))]),
    );
  const adaptRoutes = (list: readonly unknown[]) =>
    (site ? [] : targets).reduce(aimAt, moveHosts(list, host, ownHost, isPlan).map(adaptRoute));
  return {
    publicUrl: `http://${ownHost}:${port}${path}`,
    providers: isBlock(providers) ? adaptProviders(providers) : providers,
    routes: Array.isArray(routes) ? adaptRoutes(routes) : routes,
  };
}

/** A config as it is written, moved to loopback and to the built-in provider. */
export function adaptConfig(raw: Block, surroundings: Surroundings): Block {
  const sites = Object.entries(fieldsOf(raw.sites)).map(([name, site]) => [
    name,
    keep(site, siteSchema, [...KEPT.top, 'session'], adaptSite(fieldsOf(site), name, surroundings)),
  ]);
  return keep({ log: { level: 'warn' }, ...raw }, configSchema, KEPT.top, {
    ...adaptSite(raw, undefined, surroundings),
    session: keep(raw.session, configSchema.shape.session.unwrap(), KEPT.session, { store: surroundings.store }),
    sites: Object.fromEntries(sites),
  }) as Block;
}
