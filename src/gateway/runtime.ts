import { type Config, sitesOf } from '../config/parse-config.js';
import { indexByHost } from '../config/resolve/site-hosts.js';
import type { Exchange } from '../http/exchange.js';
import { RateLimit } from '../http/rate-limit.js';
import { TrustedProxies } from '../http/trusted-proxies.js';
import type { Background } from '../sessions/background.js';
import { readKeyFile } from '../sessions/key-file.js';
import type { Hooks } from '../sites/hooks.js';
import type { Shared } from '../sites/site.js';
import type { Store } from '../stores/store.js';
import type { Log } from '../telemetry/log.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import { createHeaderFilters } from './header-filters.js';
import { SiteRuntime } from './site-runtime.js';

/** What outlives a reload. */
export interface Foundation {
  readonly store: Store;
  readonly telemetry: Telemetry;
  readonly background: Background;
  readonly hooks: Hooks;
  isDraining(): boolean;
}

const PASSWORD_TRIES_PER_MINUTE = { perUser: 10, perAddress: 300 };

export function warnOfFindings(findings: readonly string[], log: Log): void {
  for (const finding of findings) log.warn({ finding }, 'the config does less than it seems to');
}

/** All the parts of one config. A reload builds a new one, and requests in flight finish on the old. */
export class Runtime {
  readonly store: Store;
  readonly telemetry: Telemetry;
  readonly trustedProxies: TrustedProxies;
  readonly main: SiteRuntime;
  /** The main one first. */
  readonly sites: readonly SiteRuntime[];
  /** Undefined for a host that no site names. */
  readonly ownerOf: (hostname: string) => SiteRuntime | undefined;
  private readonly byName: ReadonlyMap<string | undefined, SiteRuntime>;

  /** Starts nothing, so that one which turns out to be unusable can simply be dropped. */
  constructor(
    readonly config: Config,
    { store, telemetry, background, hooks, isDraining }: Foundation,
    previous?: Runtime,
  ) {
    this.store = store;
    this.telemetry = telemetry;
    this.trustedProxies = new TrustedProxies(config.trustedProxies);
    const shared: Shared = {
      hooks,
      isDraining,
      privateFiles: config.privateFiles,
      rateLimit: new RateLimit(config.rateLimit.perMinute),
      passwordLimits: previous?.main.shared.passwordLimits ?? {
        perUser: new RateLimit(PASSWORD_TRIES_PER_MINUTE.perUser),
        perAddress: new RateLimit(PASSWORD_TRIES_PER_MINUTE.perAddress),
      },
    };
    const materials = {
      ...{ shared, store, telemetry, background },
      keys: config.session.keys ?? readKeyFile(config.session.store),
      allowInsecureHttp: config.allowInsecureHttp,
      filterOf: createHeaderFilters(sitesOf(config), Boolean(telemetry.tracing)),
      ownerOf: (hostname: string) => this.ownerOf(hostname),
    };
    this.sites = sitesOf(config).map((site) => new SiteRuntime(site, materials, previous?.siteNamed(site.name)));
    this.main = this.sites[0] as SiteRuntime;
    this.byName = new Map(this.sites.map((site) => [site.name, site]));
    this.ownerOf = indexByHost(this.sites, (site) => site.config);
  }

  siteNamed(name: string | undefined): SiteRuntime | undefined {
    return this.byName.get(name);
  }

  /** Chooses the request's site by its host. The main site takes every host that none names. */
  receive(exchange: Exchange): SiteRuntime {
    const hostname = exchange.askedHostname;
    return (this.ownerOf(hostname) ?? this.main).receive(exchange, hostname);
  }

  start(previous?: Runtime): void {
    warnOfFindings(this.config.findings, this.telemetry.log);
    for (const site of this.sites) site.start(previous?.siteNamed(site.name));
    previous?.retire(this);
  }

  retire(successor?: Runtime): void {
    for (const site of this.sites) site.retire(successor?.siteNamed(site.name));
  }
}
