import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { callerOfSession } from '../access/caller.js';
import { type Config, isConfig, parseConfig } from '../config/parse-config.js';
import type { AccessInput } from '../config/schema/access-schema.js';
import type { ConfigInput } from '../config/schema/schema.js';
import { Engine, type Work } from '../gateway/engine.js';
import { askedHostOf, hostnameOf, type NodeRequest, targetOf } from '../http/exchange.js';
import { parseTarget } from '../http/parse-target.js';
import { Refusal } from '../http/refusal.js';
import { containErrors, responseFor } from '../http/upgrade-response.js';
import { renderRefusal } from '../pages/render-refusal.js';
import { readCertificates } from '../server/certificates.js';
import { drain } from '../server/drain.js';
import type { Listener } from '../server/listener.js';
import { checkReloadable, openListeners, type Ports, type Siblings } from '../server/listeners.js';
import { findSessions, type SessionFilter } from '../sessions/search-sessions.js';
import type { SessionSummary } from '../sessions/session.js';
import type { Hooks } from '../sites/hooks.js';
import { endSessionsAsAdmin, listSessions } from '../sites/site-sessions.js';
import { checkHooks } from './check-hooks.js';
import { type HostRequest, type HostResponse, requestOf, takeOver } from './host-app.js';
import { type LocalGuard, LocalGuards } from './local-guard.js';
import { type User, userOf } from './user.js';

/** The methods need no `this`, so they can be handed to node:http, Express or Fastify as they are. */
export interface Gateway {
  /** The config that is in force. */
  readonly config: Config;
  /** Opens the listeners that the config names. */
  listen(): Promise<Ports>;
  /** Serves endpoints and routes. Any other request goes to `next`, or without it gets 404. */
  handle(request: HostRequest, response: HostResponse, next?: () => void): void;
  /** The same for a server's `upgrade` event. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer, next?: () => void): void;
  /** Guards a local API as an `api` route is guarded: 401 and 403, never a redirect. */
  guard(rules?: AccessInput): LocalGuard;
  /** Guards the host app's own pages as an `app` route is guarded: links and forms work, and lead to sign-in. */
  guardPages(rules?: AccessInput): LocalGuard;
  /** Who made a request that a guard has let through; nothing for an anonymous one. Throws if no guard has run. */
  user(request: HostRequest): User | undefined;
  /** Answers a `Refusal`, such as `User.fetch` gives, as a route would. Any other error goes to `next`, or is thrown. */
  handleError(error: unknown, request: HostRequest, response: HostResponse, next?: (error: unknown) => void): void;
  /** The user of a session that has not ended, by `User.sessionId`. */
  findUser(sessionId: string): Promise<User | undefined>;
  listSessions(
    filter?: SessionFilter,
    page?: { readonly cursor?: string; readonly limit?: number },
  ): Promise<{ sessions: SessionSummary[]; cursor?: string }>;
  /** Needs `sub`, `sid` or `id`. Gives the number of sessions that it ended. */
  endSessions(filter: SessionFilter): Promise<number>;
  /** Switches to another config without dropping a connection. Throws, and changes nothing, if it cannot. */
  reload(config: Config | ConfigInput): void;
  /** Drains, then lets go of the ports and the store. */
  close(): Promise<void>;
}

function checked(config: Config | ConfigInput): Config {
  if (isConfig(config)) return config;
  if (typeof config !== 'object' || !config || config instanceof Promise) {
    throw new TypeError('Give a config as an object. For a file, that is: await loadConfig(file).');
  }
  if ('privateFiles' in config) {
    throw new TypeError('A loaded config cannot be copied or changed. Use loadConfig(file, { adjust }).');
  }
  return parseConfig(config);
}

function isOurs(request: NodeRequest, { runtime }: Engine): boolean {
  const peer = runtime.trustedProxies.peerOf(request.socket.remoteAddress, request.headers);
  const asked = { askedHost: askedHostOf(peer, request.headers), isHostRelayed: Boolean(peer.host) };
  const site = runtime.ownerOf(hostnameOf(asked.askedHost)) ?? runtime.main;
  // The host app belongs to the main site. A further site's visitors must not reach it past that site's routes.
  if (site !== runtime.main) return true;
  // Routers send no preflight to the guard of a local POST or PUT.
  const { origin = '', 'access-control-request-method': asksFor } = request.headers;
  if (request.method === 'OPTIONS' && asksFor && site.mainUrl.allowedOrigins.includes(origin)) return true;
  try {
    const { path } = parseTarget(targetOf(request));
    return Boolean(
      site.endpoints.find(path) ?? site.routes.find({ method: request.method ?? '', path, ...asked }).route,
    );
  } catch {
    // The pipeline will refuse it.
    return true;
  }
}

const isWebSocket = ({ method, headers }: IncomingMessage): boolean =>
  method === 'GET' && headers.upgrade?.toLowerCase() === 'websocket';

export function gatewayOver(engine: Engine, siblings?: Siblings): Gateway {
  const guards = new LocalGuards(engine);
  let listeners: Listener[] = [];
  let closing: Promise<void> | undefined;

  /** Java's client offers h2c with ordinary requests. The host's server then stops parsing, and the body is lost. */
  const ignoreUpgrade: Work = async (exchange, runtime) => {
    if (!exchange.hasBody) return engine.proxy(exchange, runtime);
    const refusal = new Refusal('bad_request', 'Send a request that has a body without an Upgrade header.');
    renderRefusal(exchange, refusal);
  };

  async function close(): Promise<void> {
    const { shutdown } = engine.runtime.config;
    engine.draining = true;
    await drain(engine.calls, listeners, shutdown);
    await engine.stop(shutdown.deadline);
  }

  return {
    get config() {
      return engine.runtime.config;
    },
    async listen() {
      if (closing || listeners.length > 0) throw new Error(`The gateway ${closing ? 'is closed' : 'listens already'}.`);
      const opened = await openListeners(engine, siblings);
      listeners = opened.listeners;
      return opened.ports;
    },
    handle(request, response, next) {
      if (next && !isOurs(requestOf(request), engine)) next();
      else engine.serve(requestOf(request), takeOver(response));
    },
    upgrade(request, socket, head, next) {
      containErrors(socket);
      if (next && !isOurs(request, engine)) next();
      else if (isWebSocket(request)) engine.upgrade(request, socket, head);
      else engine.serve(request, responseFor(request, socket), false, ignoreUpgrade);
    },
    guard: (rules) => guards.create('local-api', rules),
    guardPages: (rules) => guards.create('pages', rules),
    user: (request) => guards.user(request),
    handleError(error, request, response, next) {
      if (error instanceof Refusal) guards.refuse(error, request, response);
      else if (next) next(error);
      else throw error;
    },
    async findUser(id) {
      const { sessions, credentials } = engine.runtime.main;
      const [found] = await findSessions(sessions, { id: String(id) });
      const session = found && (await credentials.ofSessions.unlessEnded(found, true));
      return session && userOf(callerOfSession(session), () => engine.runtime.main);
    },
    listSessions: (filter = {}, page = {}) => listSessions(engine.runtime.sites, filter, page),
    async endSessions(filter) {
      if (!filter.id && !filter.sub && !filter.sid) throw new TypeError('Name the sessions to end by sub, sid or id.');
      return endSessionsAsAdmin(engine.runtime.sites, filter);
    },
    reload(input) {
      const config = checked(input);
      checkReloadable(engine.runtime.config, config);
      const certificates = readCertificates(config);
      engine.reload(config);
      if (certificates) for (const listener of listeners) listener.useCertificates(certificates);
    },
    close() {
      closing ??= close();
      return closing;
    },
  };
}

/** Takes what `loadConfig` gave, or a config as it is written. Resolves even while the provider or Redis is down. */
export async function createGateway(config: Config | ConfigInput, hooks: Hooks = {}): Promise<Gateway> {
  return gatewayOver(await Engine.start(checked(config), checkHooks(hooks)));
}
