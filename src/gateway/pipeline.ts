import { authorize } from '../access/authorize.js';
import { type Caller, callerOfSession } from '../access/caller.js';
import { checkCsrf } from '../access/check-csrf.js';
import { explainRefusal } from '../access/explain-refusal.js';
import type { Guard } from '../access/guard.js';
import type { Endpoint } from '../endpoints/endpoint.js';
import { serveEndpoint } from '../endpoints/endpoints.js';
import type { Exchange } from '../http/exchange.js';
import { parseTarget } from '../http/parse-target.js';
import { isRefusal, Refusal, toRefusal } from '../http/refusal.js';
import type { Provider } from '../oidc/provider.js';
import type { Session } from '../sessions/session.js';
import type { Site } from '../sites/site.js';
import type { Credential } from '../tokens/credentials.js';
import { SIGN_IN_TOKEN, type TokenRequest } from '../tokens/token-request.js';

/** What a request must get past: a route, or a local API of the host app. */
export interface Resource {
  readonly name: string;
  readonly guard: Guard;
  readonly token: TokenRequest;
  /** Whether anything here is decided by claims, so that old ones will not do for long. */
  readonly readsClaims: boolean;
}

/** The proxy, forward-auth and local APIs differ only in where a request is headed and in how it is answered. */
export interface EntryPoint<Target extends Resource, Parts extends Site = Site> {
  /** Gives nothing if it has answered by itself. */
  route(exchange: Exchange, site: Parts): Endpoint | Target | undefined;
  deliver(exchange: Exchange, target: Target, caller?: Caller, credential?: Credential): void | Promise<void>;
  refuse(exchange: Exchange, refusal: Refusal, site: Parts, target?: Target): void;
}

/** The whole order of a request. Rejects only if even the refusal cannot be sent. */
export async function runPipeline<Target extends Resource, Parts extends Site>(
  exchange: Exchange,
  site: Parts,
  entryPoint: EntryPoint<Target, Parts>,
): Promise<void> {
  const { record } = exchange;
  let target: Target | undefined;
  let caller: Caller | undefined;
  try {
    // parse target
    ({ path: exchange.path, query: exchange.query } = parseTarget(exchange.target));
    // Versions of Node disagree on whether what follows such a head is a body or frames.
    if (exchange.isWebSocket && exchange.hasBody)
      throw new Refusal('bad_request', 'A WebSocket handshake has no body.');
    // endpoint, or route
    const found = entryPoint.route(exchange, site);
    if (!found) return;
    record.step = 'guard' in found ? 'identify' : 'endpoint';
    record.route = 'guard' in found ? found.name : found.path;
    if (!('guard' in found)) return await serveEndpoint(found, exchange, site);
    record.resource = target = found;
    const { guard } = target;
    // identify
    record.caller = caller = await guard.identify(exchange);
    record.sub = caller?.sub;
    if (caller?.session) {
      record.step = 'csrf';
      record.proof = checkCsrf(exchange, guard.kind, site.cookies, guard.rules.csrf);
      site.sessions.touch(caller.session);
      record.step = 'claims';
      record.caller = caller = await renewClaims(caller.session, target, site);
    }
    record.step = 'authorize';
    if (caller) authorize(caller, guard.rules.requirements);
    record.step = 'token';
    const credential = await site.credentials.get(target.token, caller ?? { provider: guard.providers[0] as Provider });
    record.step = 'deliver';
    exchange.lifetime.dependOn(
      caller?.session && {
        sessionId: caller.session.id,
        readsClaims: target.readsClaims,
        requirements: guard.rules.requirements,
      },
      caller?.expiresAt,
    );
    await entryPoint.deliver(exchange, target, caller, credential);
  } catch (error) {
    const refusal = toRefusal(error);
    entryPoint.refuse(
      exchange,
      target ? explainRefusal(refusal, exchange, target.guard, caller, site) : refusal,
      site,
      target,
    );
  }
}

/** Comes before the rules, so that they see new claims. Undefined if the session is of no use and none is needed. */
async function renewClaims(
  session: Session,
  { token, readsClaims, guard }: Resource,
  { credentials: { ofSessions } }: Site,
): Promise<Caller | undefined> {
  try {
    const withToken = token.needsSignInToken ? await ofSessions.ensure(session, SIGN_IN_TOKEN) : session;
    return callerOfSession(await ofSessions.withCurrentClaims(withToken, readsClaims));
  } catch (error) {
    const needsSignIn =
      isRefusal(error, 'unauthenticated') || (isRefusal(error, 'step_up_required') && !token.needsSignInToken);
    if (needsSignIn && guard.rules.auth === 'optional') return undefined;
    throw error;
  }
}
