import type { AccessRules } from '../config/resolve/resolve-access.js';
import type { Exchange } from '../http/exchange.js';
import { Refusal } from '../http/refusal.js';
import type { Provider } from '../oidc/provider.js';
import type { SessionCookies } from '../sessions/session-cookies.js';
import { readAuthorization, refuseBearer } from '../verify/bearer-verifier.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { BearerGate, type BearerParts } from './bearer-gate.js';
import { type Caller, callerOfSession } from './caller.js';
import { refuseForeignOrigin } from './protected-resource.js';

/** An API wants a CSRF proof and never redirects; pages work with links and forms. A local API is the host app's. */
export type GuardKind = 'api' | 'local-api' | 'pages';

interface GuardParts extends BearerParts {
  readonly cookies: SessionCookies;
}

/** A route's access rules, prepared once. */
export class Guard {
  readonly providers: readonly Provider[];
  private readonly takesBearer: boolean;
  private readonly bearerGate?: BearerGate;

  constructor(
    readonly kind: GuardKind,
    readonly rules: AccessRules,
    private readonly parts: GuardParts,
    /** Set for a route that publishes metadata about itself. */
    readonly resourcePath?: string,
  ) {
    this.providers = rules.providers.map((name) => parts.providers.get(name) as Provider);
    this.bearerGate = rules.bearer && new BearerGate(rules.bearer, this.providers, parts);
    this.takesBearer = Boolean(rules.bearer) || rules.auth === 'session-or-bearer';
  }

  /** Undefined for an anonymous caller where those are welcome. */
  async identify(exchange: Exchange): Promise<Caller | undefined> {
    const { auth } = this.rules;
    if (auth === 'none') return undefined;

    if (this.resourcePath !== undefined) refuseForeignOrigin(exchange);

    // A caller who shows a token is judged by it alone: a bad one never falls back to the cookie.
    const shown = this.takesBearer && readAuthorization(exchange.headers.authorization);
    if (shown && this.bearerGate) return this.bearerGate.identify(exchange, shown);
    if (shown) throw refuseBearer(new InvalidToken('is not accepted, since this route names no bearer.audience'));
    if (auth === 'bearer') throw refuseBearer();

    const sessions = await this.parts.cookies.all(exchange);
    const session = sessions.find(({ provider }) => this.providers.includes(provider));
    if (session) return callerOfSession(session);
    if (auth === 'optional') return undefined;
    throw new Refusal(
      'unauthenticated',
      'Sign in first.',
      this.bearerGate && { headers: ['www-authenticate', 'Bearer'] },
    );
  }
}
