import type { SiteConfig } from '../config/resolve/resolve-site.js';
import type { Exchange } from '../http/exchange.js';
import type { CheckedUrl, PublicUrl } from '../http/public-url.js';
import type { RateLimit } from '../http/rate-limit.js';
import type { Provider } from '../oidc/provider.js';
import type { DeviceBinding } from '../sessions/device-binding.js';
import type { Notes } from '../sessions/notes.js';
import type { RoundTrips } from '../sessions/round-trips.js';
import type { SessionCookies } from '../sessions/session-cookies.js';
import type { Sessions } from '../sessions/sessions.js';
import type { Arrival, Outcome, SignIns } from '../sessions/sign-ins.js';
import type { Store } from '../stores/store.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import type { AssertionKeys } from '../tokens/assertion-keys.js';
import type { Credentials } from '../tokens/credentials.js';
import type { Hooks } from './hooks.js';

/** What all sites of a gateway have in common. */
export interface Shared {
  readonly rateLimit: RateLimit;
  readonly passwordLimits: { readonly perUser: RateLimit; readonly perAddress: RateLimit };
  readonly hooks: Hooks;
  readonly privateFiles: readonly string[];
  isDraining(): boolean;
}

/** A further host's request for the session that the browser has at the main host. */
interface Handover {
  readonly returnUrl: CheckedUrl;
  /** "Not signed in" is then an ordinary answer. */
  readonly isSilent: boolean;
}

/** The main host's answer. It counts once, on that host, in the browser that holds the secret of `state`. */
interface Ticket {
  readonly sessionId: string;
  readonly hostname: string;
  readonly state: string;
}

/** The parts of one site. None of its keys, records or caches is another site's. */
export interface Site {
  /** Absent for the main site. */
  readonly name?: string;
  readonly config: SiteConfig;
  readonly shared: Shared;
  /** The site's `publicUrl`, where providers send browsers back. A request's own host is `exchange.publicUrl`. */
  readonly mainUrl: PublicUrl;
  readonly providers: ReadonlyMap<string, Provider>;
  readonly telemetry: Telemetry;
  readonly store: Store;
  readonly sessions: Sessions;
  readonly cookies: SessionCookies;
  /** Absent unless `session.deviceBinding` is on. */
  readonly deviceBinding?: DeviceBinding;
  readonly credentials: Credentials;
  readonly assertionKeys: AssertionKeys;
  readonly signIns: SignIns;
  readonly handovers: RoundTrips<Handover>;
  readonly tickets: Notes<Ticket>;
  readonly arrivals: Notes<Arrival>;
  readonly outcomes: Notes<Outcome>;
  readonly logoutStates: Notes<{ readonly returnUrl: CheckedUrl }>;
  readonly hasFurtherHosts: boolean;
  /** The site's URL on a further host, if that host shares its sign-in. */
  sharedUrlOf(hostname: string): PublicUrl | undefined;
  /** Whether merely arriving at this URL from its own origin could change something. */
  actsOnArrival(url: CheckedUrl): boolean;
}

export type Handler = (exchange: Exchange, site: Site) => void | Promise<void>;
