import { fieldsOf } from '../read/source.js';
import { type Requirement, requirement } from '../schema/access-schema.js';
import { providerSchema } from '../schema/provider-schema.js';
import { wellFormed, wellFormedKeys } from '../schema/read-shape.js';
import { type Settings, type SiteSettings, siteSchema } from '../schema/schema.js';
import { type PagesConfig, resolvePages } from './resolve-pages.js';
import { checkPlainHttp, type ProviderConfig, resolveProvider } from './resolve-provider.js';
import { type ResolvedRoutes, resolveRoutes } from './resolve-routes.js';
import { reviewRequirement } from './review-access.js';
import { reviewProvidersWithRoutes } from './review-providers.js';
import type { Scope } from './scope.js';
import { hostsOf, MAIN_SITE } from './site-hosts.js';

/** One public URL, with the providers and routes that belong to it. */
export interface SiteConfig
  extends ResolvedRoutes,
    Readonly<Pick<SiteSettings, 'allowedOrigins' | 'dialect' | 'policies' | 'tls'>> {
  /** Absent for the main site. */
  readonly name?: string;
  /** Has no trailing slash. */
  readonly publicUrl: string;
  readonly providers: readonly ProviderConfig[];
  readonly pages?: PagesConfig;
  readonly session: Readonly<Required<NonNullable<SiteSettings['session']>>>;
}

/** What the top level settles for all sites. */
type Surroundings = Partial<Pick<Settings, 'allowInsecureHttp' | 'tls' | 'session'>> & {
  readonly hasForwardAuth: boolean;
};

const ENDPOINT_PATHS = /^\/(signin-idp|signout-(callback-)?oidc|bff\/(?!callback).*)$/;
const DIALECT_PATHS: Partial<Record<Settings['dialect'], RegExp>> = {
  'auth-gateway': /^\/(login|logout|userinfo|gatewaystatus)$/,
  blazor: /^\/api\/(account\/log(in|out)|user)$/,
};

function resolveProviders(
  given: unknown,
  settings: Pick<Partial<Settings>, 'dialect' | 'allowInsecureHttp'>,
  scope: Scope,
): ProviderConfig[] {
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

/** The result is whole only if `scope` has got no problem. */
export function resolveSite(
  fields: Readonly<Record<string, unknown>>,
  settings: Partial<Omit<SiteSettings, 'session' | 'tls'>>,
  { allowInsecureHttp = true, hasForwardAuth }: Surroundings,
  scope: Scope,
): Omit<SiteConfig, 'session' | 'tls'> {
  const { dialect = 'bff', allowedOrigins = [] } = settings;
  const url = settings.publicUrl ? new URL(settings.publicUrl) : undefined;
  checkPlainHttp(scope, 'publicUrl', settings.publicUrl, allowInsecureHttp);
  if (url && !/^(\/[\w.~-]+)*\/*$/.test(url.pathname)) {
    scope.report('publicUrl', 'may have only letters, digits, "-", "_", "." and "~" in its path');
  }
  const policies: Record<string, Requirement | undefined> = Object.fromEntries(
    Object.entries(fieldsOf(fields.policies)).map(([name, value]) => [name, wellFormed(requirement, value)]),
  );
  for (const [name, policy] of Object.entries(policies)) reviewRequirement(policy, scope.at('policies', name));
  const names = { providers: Object.keys(fieldsOf(fields.providers)), policies };
  const routes = resolveRoutes(
    Array.isArray(fields.routes) ? fields.routes : [],
    names,
    { hasForwardAuth, publicHostname: url?.hostname },
    scope.at('routes'),
  );
  const providers = resolveProviders(fields.providers, { dialect, allowInsecureHttp }, scope.at('providers'));
  for (const { index, passXsrfToken } of dialect === 'auth-gateway' || dialect === 'blazor' ? routes.routes : []) {
    if (passXsrfToken)
      scope
        .at('routes', index)
        .report(
          'passXsrfToken',
          `cannot go with dialect: ${dialect}, whose front end uses the gateway's own XSRF-TOKEN`,
        );
  }
  reviewProvidersWithRoutes(providers, routes, Object.values(policies), scope);
  return {
    ...routes,
    publicUrl: url?.href.replace(/\/+$/, '') ?? '',
    allowedOrigins,
    dialect,
    providers,
    policies: settings.policies ?? {},
    pages: settings.pages && resolvePages(settings.pages, scope.at('pages')),
  };
}

export function resolveFurtherSites(
  given: unknown,
  main: Omit<SiteConfig, 'session' | 'tls'>,
  surroundings: Surroundings,
  sitesScope: Scope,
): SiteConfig[] {
  const owners = new Map(hostsOf(main).map((host) => [host, 'the main site']));
  return Object.entries(fieldsOf(given)).map(([name, value]) => {
    const scope = sitesScope.at(name);
    const fields = fieldsOf(value);
    const { session, tls, ...settings } = wellFormedKeys(siteSchema, fields);
    const site = resolveSite(fields, settings, surroundings, scope);
    if (name === MAIN_SITE) scope.report('', 'cannot be a name, since it stands for the main site; choose another');
    for (const host of hostsOf(site)) {
      if (owners.has(host))
        scope.report('', `has the host ${host}, as ${owners.get(host)} has; a host belongs to one site`);
      owners.set(host, `sites.${name}`);
    }
    if (tls && !surroundings.tls) scope.report('tls', 'needs the top-level tls too, which turns https on for the port');
    if (surroundings.tls && site.publicUrl.startsWith('http:'))
      scope.report('publicUrl', 'must start with https://, since tls is set');
    const inherited = Object.keys(siteSchema.shape.session.unwrap().shape) as (keyof SiteConfig['session'])[];
    const files = scope.at('tls');
    return {
      ...site,
      name,
      session: Object.fromEntries(
        inherited.map((key) => [key, session?.[key] ?? surroundings.session?.[key]]),
      ) as SiteConfig['session'],
      tls: tls && { cert: files.file('cert', tls.cert), key: files.file('key', tls.key) },
    };
  });
}
