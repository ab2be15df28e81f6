import { LRUCache } from 'lru-cache';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { hostKeysOf } from '../config/resolve/route-pattern.js';
import { Endpoints } from '../endpoints/endpoints.js';
import { basicHeaders } from '../hosting/security-headers.js';
import { CookieWriter } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import { type CheckedUrl, PublicUrl } from '../http/public-url.js';
import type { SiteReplies } from '../http/reply.js';
import { digest } from '../http/secrets.js';
import { Provider } from '../oidc/provider.js';
import { readPageStyle } from '../pages/page-style.js';
import type { Background } from '../sessions/background.js';
import { DeviceBinding } from '../sessions/device-binding.js';
import { DeviceCookies } from '../sessions/device-cookies.js';
import { Keyring } from '../sessions/keyring.js';
import { Notes } from '../sessions/notes.js';
import { RoundTrips } from '../sessions/round-trips.js';
import { SessionCookies } from '../sessions/session-cookies.js';
import { Sessions } from '../sessions/sessions.js';
import { SignIns } from '../sessions/sign-ins.js';
import { keepStreams } from '../signals/stream-keeper.js';
import type { Shared, Site } from '../sites/site.js';
import { scopeStore } from '../stores/scope-store.js';
import type { Store } from '../stores/store.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import { isAdmitted } from '../tokens/admit-user.js';
import { AssertionKeys } from '../tokens/assertion-keys.js';
import { Credentials } from '../tokens/credentials.js';
import type { FilterOf } from './header-filters.js';
import { Route } from './route.js';
import { noRoute, RouteTable } from './route-table.js';

/** What a site is built from, beside its config. */
interface SiteMaterials {
  readonly shared: Shared;
  readonly store: Store;
  readonly telemetry: Telemetry;
  readonly background: Background;
  readonly keys: readonly string[];
  readonly allowInsecureHttp: boolean;
  readonly filterOf: FilterOf;
  /** A wildcard may cover a name that another site has. */
  ownerOf(hostname: string): Site | undefined;
}

const TICKET_LIFETIME = 30_000;
const ARRIVAL_LIFETIME = 60_000;
const LOGOUT_LIFETIME = 30 * 60_000;

/** One site as it runs: its parts, its endpoints and its routes. */
export class SiteRuntime implements Site {
  readonly name?: string;
  readonly shared: Shared;
  readonly mainUrl: PublicUrl;
  readonly providers: ReadonlyMap<string, Provider>;
  readonly telemetry: Telemetry;
  readonly store: Store;
  readonly sessions: Sessions;
  readonly cookies: SessionCookies;
  readonly deviceBinding?: DeviceBinding;
  readonly credentials: Credentials;
  readonly assertionKeys: AssertionKeys;
  readonly signIns: SignIns;
  readonly handovers: Site['handovers'];
  readonly tickets: Site['tickets'];
  readonly arrivals: Site['arrivals'];
  readonly outcomes: Site['outcomes'];
  readonly logoutStates: Site['logoutStates'];
  readonly replies: SiteReplies;
  readonly endpoints: Endpoints;
  readonly routes: RouteTable<Route>;
  /** The `host` of each route that takes a session. A host with only public routes may hold pages that we must not trust. */
  private readonly sessionHosts: ReadonlySet<string>;
  private stopSignals?: () => void;
  private readonly sharedUrls = new LRUCache<string, PublicUrl>({
    maxSize: 2 ** 18,
    sizeCalculation: ({ href }) => href.length,
  });

  /** Starts nothing, so that one which turns out to be unusable can simply be dropped. */
  constructor(
    readonly config: SiteConfig,
    private readonly materials: SiteMaterials,
    previous?: SiteRuntime,
  ) {
    const { name } = config;
    const { shared, background } = materials;
    const { onClaims, onSessionEnd } = shared.hooks;
    const keys = name ? materials.keys.map((key) => digest(`site ${name} ${key}`)) : materials.keys;
    const store = scopeStore(materials.store, name);
    const telemetry = name ? materials.telemetry.forSite(name) : materials.telemetry;
    const providers = new Map(
      config.providers.map((settings) => {
        const provider = new Provider(settings, materials.allowInsecureHttp, telemetry);
        const old = previous?.providers.get(settings.name);
        return [settings.name, old?.isSameAs(provider) ? old : provider];
      }),
    );
    this.name = name;
    this.shared = shared;
    this.store = store;
    this.telemetry = telemetry;
    this.providers = providers;
    this.mainUrl = new PublicUrl(config.publicUrl, config.allowedOrigins);
    this.replies = {
      defaultHeaders: Object.entries(basicHeaders(this.mainUrl)),
      pageStyle: readPageStyle(config.pages),
      quotesProblems: config.dialect === 'blazor',
    };

    const writer = new CookieWriter(this.mainUrl, config.session.sameSite);
    this.sessions = new Sessions({
      site: name,
      config: config.session,
      keys,
      store,
      providers,
      telemetry,
      background,
      isAdmitted,
      onEnd: onSessionEnd,
    });
    const cookies = DeviceCookies.of(config, writer, keys);
    this.cookies = new SessionCookies(this.sessions, writer, keys, config.session, cookies);
    this.deviceBinding = cookies && new DeviceBinding({ keys, store, sessions: this.sessions, cookies, telemetry });
    this.credentials = new Credentials({ sessions: this.sessions, background, onClaims });
    this.assertionKeys = new AssertionKeys(keys);
    this.signIns = new SignIns(store, keys, writer);
    this.handovers = new RoundTrips(store, new Keyring(keys, 'handover'), writer, 'to');
    this.tickets = new Notes(store, new Keyring(keys, 'ticket'), 'h', TICKET_LIFETIME);
    this.arrivals = new Notes(store, new Keyring(keys, 'arrival'), 'ia', ARRIVAL_LIFETIME);
    this.outcomes = new Notes(store, new Keyring(keys, 'arrival'), 'io', ARRIVAL_LIFETIME);
    this.logoutStates = new Notes(store, new Keyring(keys, 'logout'), 'o', LOGOUT_LIFETIME);

    const takingSessions = [...config.routes, ...config.ruleRoutes].filter(
      ({ access }) => access.auth !== 'none' && access.auth !== 'bearer',
    );
    this.sessionHosts = new Set(takingSessions.flatMap(({ host }) => host ?? []));
    this.endpoints = new Endpoints(config, this.mainUrl.basePath);
    this.routes = new RouteTable(
      config,
      this.mainUrl,
      (route, base) => new Route(route, this, materials.filterOf(route), base),
    );
  }

  get hasFurtherHosts(): boolean {
    return this.sessionHosts.size > Number(this.sessionHosts.has(this.mainUrl.hostname));
  }

  /** Starts discovery, health checks and streams of signals. */
  start(previous?: SiteRuntime): void {
    for (const [name, provider] of this.providers)
      if (previous?.providers.get(name) !== provider) provider.keepCurrent();
    for (const { pool } of this.routes.all) pool.startChecks();
    this.stopSignals = keepStreams(this);
  }

  retire(successor?: SiteRuntime): void {
    for (const [name, provider] of this.providers) if (successor?.providers.get(name) !== provider) provider.retire();
    for (const { pool } of this.routes.all) pool.close();
    this.stopSignals?.();
  }

  /** Ties a request to this site, and to the origin whose cookies and CSRF rules it is held to. */
  receive(exchange: Exchange, hostname = exchange.askedHostname): this {
    const isFurther = hostname !== this.mainUrl.hostname && this.materials.ownerOf(hostname) !== undefined;
    const sharedUrl = isFurther ? this.sharedUrlOf(hostname) : undefined;
    exchange.site = this.name;
    exchange.publicUrl = sharedUrl ?? this.mainUrl;
    exchange.hostRole = sharedUrl ? 'shared' : isFurther ? 'public' : 'main';
    exchange.reply.site = this.replies;
    return this;
  }

  /** Settles the host for the upstream too. */
  routeOf(exchange: Exchange): Route {
    const { host, route } = this.routes.find(exchange);
    exchange.host = host;
    if (!route) throw noRoute();
    return route;
  }

  sharedUrlOf(hostname: string): PublicUrl | undefined {
    const known = this.sharedUrls.get(hostname);
    if (known) return known;
    const isShared =
      hostname !== this.mainUrl.hostname &&
      this.routes.names(hostname) &&
      hostKeysOf(hostname).some((host) => this.sessionHosts.has(host));
    // Under a wildcard the name is the client's, and need not be one that a URL can hold.
    if (
      !isShared ||
      this.materials.ownerOf(hostname) !== this ||
      URL.parse(`http://${hostname}`)?.hostname !== hostname
    )
      return undefined;
    const url = this.mainUrl.on(hostname);
    this.sharedUrls.set(hostname, url);
    return url;
  }

  actsOnArrival(url: CheckedUrl): boolean {
    const { origin, hostname, pathname: path } = new URL(url);
    if (origin !== (this.sharedUrlOf(hostname) ?? this.mainUrl).origin) return false;
    const endpoint = this.endpoints.find(path);
    if (endpoint) return endpoint.actsOnArrival ?? false;
    try {
      return (this.routes.find({ method: 'GET', askedHost: hostname, path }).route?.config.kind ?? 'app') !== 'app';
    } catch {
      // Whatever cannot be judged is not visited unasked.
      return true;
    }
  }
}
