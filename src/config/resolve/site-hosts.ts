import type { ResolvedRoutes } from './resolve-routes.js';
import { hostKeysOf } from './route-pattern.js';

/** What filters call the site at the top level of the config. */
export const MAIN_SITE = 'default';

type HasHosts = ResolvedRoutes & { readonly publicUrl: string };

/** The host names and wildcards that choose a site. */
export const hostsOf = ({ publicUrl, routes, ruleRoutes }: HasHosts): string[] => [
  ...new Set(
    [URL.parse(publicUrl)?.hostname ?? [], ...[...routes, ...ruleRoutes].map(({ host }) => host ?? [])].flat(),
  ),
];

/** Gives a function that finds the site of a host name, in the same time however many there are. */
export function indexByHost<Site>(
  sites: readonly Site[],
  configOf: (site: Site) => HasHosts,
): (hostname: string) => Site | undefined {
  const byHost = new Map(sites.flatMap((site) => hostsOf(configOf(site)).map((host) => [host, site] as const)));
  return (hostname) => byHost.get(hostname) ?? byHost.get(hostKeysOf(hostname)[1] ?? '');
}
