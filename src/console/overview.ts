import { hostname } from 'node:os';
import { LRUCache } from 'lru-cache';
import { sitesOf } from '../config/parse-config.js';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { MAIN_SITE } from '../config/resolve/site-hosts.js';
import { AUTH, splitRules, TOKENS } from '../gateway/explain-request.js';
import type { Runtime } from '../gateway/runtime.js';
import { withDeadline } from '../http/deadline.js';
import { reasonOf } from '../http/refusal.js';
import type { Provider } from '../oidc/provider.js';
import { probe } from '../proxy/probe.js';
import type { Upstream } from '../proxy/upstream.js';
import type { Fact, Overview, SiteOutline } from './shapes.js';
import { showable } from './showable.js';

const PATIENCE = 2000;

/** However many consoles are open, a process tries each part only this often. */
const checks = new LRUCache<Runtime, Promise<Fact[]>>({ max: 1, ttl: 10_000, memoMethod: checkHealth });

/** `attempt` gives false if there is no way to tell. */
async function check(label: string, name: string, attempt: Promise<unknown>): Promise<Fact> {
  try {
    const result = await withDeadline(attempt, PATIENCE);
    return result === false
      ? { label, text: `${name}: not checked`, tone: 'plain' }
      : { label, text: name, tone: 'good' };
  } catch (error) {
    return { label, text: showable(`${name}: ${reasonOf(error).replace(/\?\S+/g, '')}`), tone: 'bad' };
  }
}

/** The discovery document outlasts an outage, so the keys are asked for. A plain OAuth 2.0 provider has none. */
async function tryProvider(provider: Provider): Promise<unknown> {
  const url = (await provider.metadata()).jwks_uri;
  return url ? provider.transport.getJson(url) : false;
}

/** Routes to the same server each have their own view of it. */
async function tryUpstream(views: readonly Upstream[]): Promise<void> {
  const [{ connector, host }] = views as [Upstream];
  await probe(connector, host, undefined, PATIENCE);
  if (views.some(({ passesCheck }) => !passesCheck)) throw new Error('fails its health check');
  if (views.some(({ circuitAllows }) => !circuitAllows)) throw new Error('takes connections, but calls keep failing');
}

function checkHealth({ config: { session }, store, sites }: Runtime): Promise<Fact[]> {
  const upstreams = new Map<string, Upstream[]>();
  for (const upstream of sites.flatMap(({ routes }) => routes.all.flatMap(({ pool }) => pool.upstreams)))
    upstreams.set(upstream.paths.name, [...(upstreams.get(upstream.paths.name) ?? []), upstream]);
  const storeName = session.redis
    ? 'Redis'
    : session.postgres
      ? 'PostgreSQL'
      : store.shared
        ? 'shared'
        : 'on this machine';
  return Promise.all([
    check('Store', storeName, store.ping()),
    ...sites.flatMap(({ name: site, providers }) =>
      [...providers].map(([name, provider]) =>
        check('Provider', site ? `${name} of ${site}` : name, tryProvider(provider)),
      ),
    ),
    ...[...upstreams].map(([name, views]) => check('Upstream', name, tryUpstream(views))),
  ]);
}

function outline({ name = MAIN_SITE, publicUrl, routes, ruleRoutes }: SiteConfig): SiteOutline {
  const common = ({ host = '', path, methods, access }: SiteConfig['routes' | 'ruleRoutes'][number]) => ({
    path: [...(methods ?? []), host + path].join(' '),
    auth: access.auth
      ? AUTH[access.auth]
      : access.requirements.length > 0
        ? 'the same, but nobody anonymous'
        : 'the same',
    rules: splitRules(access.requirements)
      .map(({ text }) => text)
      .join('; '),
  });
  return {
    name,
    publicUrl,
    routes: [
      ...routes.map((route) => ({
        ...common(route),
        target: `${route.kind}: ${route.folder ?? (route.upstreams.join(', ') || 'chosen by the proxy in front')}`,
        token: TOKENS[route.token.type],
      })),
      ...ruleRoutes.map((route) => ({
        ...common(route),
        target: 'as the route that it lies under',
        token: route.token ? TOKENS[route.token.type] : 'the same',
      })),
    ],
  };
}

export async function overviewOf(runtime: Runtime): Promise<Overview> {
  return {
    machine: hostname(),
    hasSharedStore: Boolean(runtime.store.shared),
    health: await checks.memo(runtime),
    warnings: runtime.config.findings,
    sites: sitesOf(runtime.config).map(outline),
  };
}
