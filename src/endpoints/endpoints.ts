import type { SiteConfig } from '../config/resolve/resolve-site.js';
import type { Exchange } from '../http/exchange.js';
import { networkOf } from '../http/rate-limit.js';
import { methodNotAllowed } from '../http/refusal.js';
import type { Provider } from '../oidc/provider.js';
import { REGISTER_PATH, RENEW_PATH } from '../sessions/device-binding.js';
import { HANDOVER_PATH } from '../sign-in/hand-over.js';
import { SIGNALS_PATH } from '../signals/stream.js';
import type { Site } from '../sites/site.js';
import { backchannelLogout } from './backchannel-logout.js';
import { callback } from './callback.js';
import { clientScript } from './client-script.js';
import { registerDevice, renewDeviceCookie } from './device.js';
import { DIALECTS } from './dialects.js';
import { type Endpoint, READ } from './endpoint.js';
import { frontchannelLogout } from './frontchannel-logout.js';
import { handover } from './handover.js';
import { alive, ready } from './health.js';
import { jwks } from './jwks.js';
import { login, silentLogin } from './login.js';
import { logout, SIGNED_OUT_PATH, signedOut } from './logout.js';
import { ownSessions } from './own-sessions.js';
import { passwordLogin } from './password-login.js';
import { portalLogin } from './portal-login.js';
import { refresh } from './refresh.js';
import { metadataEndpoints } from './resource-metadata.js';
import { signals } from './signals.js';
import { user } from './user.js';

export const STANDARD: readonly Endpoint[] = [
  { path: '/bff/login', methods: ['GET'], handle: login, rateLimited: true },
  { path: '/bff/silent-login', methods: ['GET'], handle: silentLogin, rateLimited: true },
  { path: '/signin-idp', methods: ['GET', 'POST'], handle: portalLogin, rateLimited: true },
  { path: HANDOVER_PATH, methods: ['GET'], handle: handover, rateLimited: true },
  // Not rate limited: the browser tries once, so a 429 would leave the session unbound.
  { path: REGISTER_PATH, methods: ['POST'], handle: registerDevice },
  // Not limited: after a 429 Chromium would never renew this session's cookie again.
  { path: RENEW_PATH, methods: ['POST'], handle: renewDeviceCookie },
  { path: '/bff/user', methods: READ, handle: user },
  { path: '/bff/refresh', methods: ['POST'], handle: refresh, rateLimited: true },
  { path: '/bff/sessions', methods: [...READ, 'DELETE'], handle: ownSessions },
  { path: '/bff/logout', methods: ['GET', 'POST'], handle: logout, actsOnArrival: true },
  { path: SIGNED_OUT_PATH, methods: ['GET'], handle: signedOut, actsOnArrival: true },
  // Not limited: only a token that the provider signed costs anything, and a 429 would lose a logout.
  { path: '/bff/backchannel', methods: ['POST'], handle: backchannelLogout },
  { path: '/signout-oidc', methods: ['GET'], handle: frontchannelLogout, rateLimited: true, actsOnArrival: true },
  { path: '/bff/client.js', methods: READ, handle: clientScript },
  { path: '/bff/jwks', methods: READ, handle: jwks },
  { path: '/bff/healthz', methods: READ, handle: alive },
  { path: '/bff/readyz', methods: READ, handle: ready },
];

const PASSWORD: Endpoint = { path: '/bff/password-login', methods: ['POST'], handle: passwordLogin };
// Not rate limited, for the same reasons as back-channel logout.
const SIGNALS: Endpoint = { path: SIGNALS_PATH, methods: ['POST'], handle: signals };

/** The gateway's own paths for one config. */
export class Endpoints {
  private readonly byLowerPath = new Map<string, { readonly path: string; readonly endpoint: Endpoint }>();

  constructor(config: SiteConfig, basePath: string) {
    const { providers, dialect } = config;
    const callbacks = providers.map(
      ({ name, callbackPath, authorizeParams }): Endpoint => ({
        path: callbackPath,
        methods: authorizeParams.response_mode?.includes('form_post') ? ['GET', 'POST'] : ['GET'],
        handle: (exchange, site) => callback(exchange, site, site.providers.get(name) as Provider),
        rateLimited: true,
      }),
    );
    const password = providers.some((provider) => provider.allowInsecurePasswordGrant) ? [PASSWORD] : [];
    const pushed = providers.some((provider) => provider.signals?.delivery === 'push') ? [SIGNALS] : [];
    for (const endpoint of [...STANDARD, ...DIALECTS[dialect], ...callbacks, ...password, ...pushed]) {
      this.add(basePath + endpoint.path, endpoint);
    }
    for (const endpoint of metadataEndpoints(config, basePath)) this.add(endpoint.path, endpoint);
  }

  find(path: string): Endpoint | undefined {
    const found = this.byLowerPath.get(path.toLowerCase());
    return found && (found.endpoint.anyCase || path === found.path) ? found.endpoint : undefined;
  }

  private add(path: string, endpoint: Endpoint): void {
    this.byLowerPath.set(path.toLowerCase(), { path, endpoint });
  }
}

export function serveEndpoint(endpoint: Endpoint, exchange: Exchange, site: Site): void | Promise<void> {
  if (!endpoint.methods.includes(exchange.method) || exchange.isWebSocket) throw methodNotAllowed(endpoint.methods);
  if (endpoint.rateLimited) site.shared.rateLimit.take(networkOf(exchange.peer.client));
  return endpoint.handle(exchange, site);
}
