import type { Config } from '../config/parse-config.js';
import { Endpoints } from '../endpoints/endpoints.js';
import { basicHeaders } from '../hosting/security-headers.js';
import { CookieWriter } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import { type CheckedUrl, PublicUrl } from '../http/public-url.js';
import { RateLimit } from '../http/rate-limit.js';
import { TrustedProxies } from '../http/trusted-proxies.js';
import { Provider } from '../oidc/provider.js';
import type { Background } from '../sessions/background.js';
import { readKeyFile } from '../sessions/key-file.js';
import { Keyring } from '../sessions/keyring.js';
import { SessionCookies } from '../sessions/session-cookies.js';
import { Sessions } from '../sessions/sessions.js';
import { SignIns } from '../sessions/sign-ins.js';
import type { Hooks, Site } from '../sites/site.js';
import type { Store } from '../stores/store.js';
import type { Log } from '../telemetry/log.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import { isAdmitted } from '../tokens/admit-user.js';
import { Credentials } from '../tokens/credentials.js';
import { createHeaderFilters } from './header-filters.js';
import { Route } from './route.js';
import { noRoute, RouteTable } from './route-table.js';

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
export class Runtime implements Site {
  readonly publicUrl: PublicUrl;
  readonly providers: ReadonlyMap<string, Provider>;
  readonly store: Store;
  readonly sessions: Sessions;
  readonly cookies: SessionCookies;
  readonly signIns: SignIns;
  readonly logoutStates: Site['logoutStates'];
  readonly credentials: Credentials;
  readonly rateLimit: RateLimit;
  readonly passwordLimits: Site['passwordLimits'];
  readonly telemetry: Telemetry;
  readonly hooks: Hooks;
  readonly isDraining: () => boolean;
  readonly trustedProxies: TrustedProxies;
  readonly ownHeaders: readonly (readonly [string, string])[];
  readonly endpoints: Endpoints;
  readonly routes: RouteTable<Route>;

  /** Starts nothing, so that one which turns out to be unusable can simply be dropped. */
  constructor(
    readonly config: Config,
    { store, telemetry, background, hooks, isDraining }: Foundation,
    previous?: Runtime,
  ) {
    this.store = store;
    this.telemetry = telemetry;
    this.hooks = hooks;
    this.isDraining = isDraining;
    this.publicUrl = new PublicUrl(config.publicUrl, config.allowedOrigins);
    this.trustedProxies = new TrustedProxies(config.trustedProxies);
    this.ownHeaders = Object.entries(basicHeaders(this.publicUrl));
    this.providers = new Map(
      config.providers.map((settings) => {
        const provider = new Provider(settings, config.allowInsecureHttp, telemetry);
        const old = previous?.providers.get(settings.name);
        return [settings.name, old?.isSameAs(provider) ? old : provider];
      }),
    );

    const keys = config.session.keys ?? readKeyFile(config.session.store);
    const writer = new CookieWriter(this.publicUrl, config.session.sameSite);
    const { providers } = this;
    this.sessions = new Sessions({
      config: config.session,
      keys,
      store,
      providers,
      telemetry,
      background,
      isAdmitted,
      onEnd: hooks.onSessionEnd,
    });
    this.cookies = new SessionCookies(this.sessions, writer, config.session.concurrentProviders);
    this.signIns = new SignIns(store, keys, writer);
    this.logoutStates = new Keyring(keys, 'logout');
    this.credentials = new Credentials({ sessions: this.sessions, background, onClaims: hooks.onClaims });
    this.rateLimit = new RateLimit(config.rateLimit.perMinute);
    this.passwordLimits = previous?.passwordLimits ?? {
      perUser: new RateLimit(PASSWORD_TRIES_PER_MINUTE.perUser),
      perAddress: new RateLimit(PASSWORD_TRIES_PER_MINUTE.perAddress),
    };

    this.endpoints = new Endpoints(config, this.publicUrl.basePath);
    const filterOf = createHeaderFilters(config, Boolean(telemetry.tracing));
    this.routes = new RouteTable(
      config,
      this.publicUrl,
      (route, base) => new Route(route, this, filterOf(route), base),
    );
  }

  /** Starts discovery and health checks. */
  start(previous?: Runtime): void {
    warnOfFindings(this.config.findings, this.telemetry.log);
    for (const [name, provider] of this.providers)
      if (previous?.providers.get(name) !== provider) provider.keepCurrent();
    for (const { pool } of this.routes.all) pool.startChecks();
    previous?.retire(this);
  }

  retire(successor?: Runtime): void {
    for (const [name, provider] of this.providers) if (successor?.providers.get(name) !== provider) provider.retire();
    for (const { pool } of this.routes.all) pool.close();
  }

  namesHost(hostname: string): boolean {
    return this.routes.names(hostname);
  }

  /** Settles the exchange's host too. */
  routeOf(exchange: Exchange): Route {
    const { host, route } = this.routes.find(exchange);
    exchange.host = host;
    if (!route) throw noRoute();
    return route;
  }

  actsOnArrival(url: CheckedUrl): boolean {
    const { origin, host: askedHost, pathname: path } = new URL(url);
    if (origin !== this.publicUrl.origin) return false;
    const endpoint = this.endpoints.find(path);
    if (endpoint) return endpoint.actsOnArrival ?? false;
    try {
      return (this.routes.find({ method: 'GET', askedHost, path }).route?.config.kind ?? 'app') !== 'app';
    } catch {
      // Whatever cannot be judged is not visited unasked.
      return true;
    }
  }
}
