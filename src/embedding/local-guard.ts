import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Caller } from '../access/caller.js';
import { handleCors } from '../access/cors.js';
import { explainRefusal } from '../access/explain-refusal.js';
import { Guard, type GuardKind } from '../access/guard.js';
import { parseAccessRules } from '../config/parse-rules.js';
import type { AccessInput } from '../config/schema/access-schema.js';
import type { Engine } from '../gateway/engine.js';
import { type Resource, runPipeline } from '../gateway/pipeline.js';
import { refuseDirectly } from '../gateway/refuse-directly.js';
import { type Runtime, warnOfFindings } from '../gateway/runtime.js';
import type { AnyRequest, Exchange, NodeRequest } from '../http/exchange.js';
import type { Refusal } from '../http/refusal.js';
import type { NodeResponse } from '../http/reply.js';
import { responseFor } from '../http/upgrade-response.js';
import { TokenRequest } from '../tokens/token-request.js';
import { type HostRequest, type HostResponse, requestOf, responseOf, takeOver } from './host-app.js';
import { type User, userOf } from './user.js';

/** Stands before a handler of the host app, and answers every request that may not pass. */
export interface LocalGuard {
  /** Resolves with false if the gateway has answered the request. */
  (request: HostRequest, response: HostResponse): Promise<boolean>;
  /** Express middleware, or a Fastify `onRequest` hook: `next` is called only for a request that may pass. */
  (request: HostRequest, response: HostResponse, next: () => void): void;
  /** For a WebSocket handshake. The socket is closed when the session ends. */
  upgrade(request: IncomingMessage, socket: Duplex): Promise<boolean>;
}

/** A request that a guard has let through. */
interface Admission {
  readonly exchange: Exchange;
  readonly resource: Resource;
  readonly caller?: Caller;
  user?: User;
}

const NO_TOKEN = new TokenRequest({ type: 'none' });
/** Milliseconds before a call is cut, so that a handler which has ended its own session can still answer. */
const CUT_DELAY = 300;

/** The host app writes the reply, so what we would add to it is set beforehand. */
function handToHost(exchange: Exchange, caller: Caller | undefined): void {
  const { isWebSocket } = exchange;
  const { corsOrigin, headers: replyHeaders } = exchange.reply;
  const response = exchange.reply.response as NodeResponse;
  const isEventStream = (): boolean => String(response.getHeader('content-type')).startsWith('text/event-stream');
  Object.defineProperty(exchange.lifetime, 'streaming', { get: () => isWebSocket || isEventStream() });
  const cut = (): unknown => exchange.lifetime.closed || exchange.reply.cut();
  exchange.lifetime.onInterrupt(() =>
    exchange.lifetime.streaming || response.headersSent ? cut() : setTimeout(cut, CUT_DELAY).unref(),
  );
  exchange.reply.isByHostApp = true;
  if (isWebSocket || response.headersSent) return;

  response.setHeader('x-request-id', exchange.id);
  if (caller) response.setHeader('cache-control', 'private, no-store');
  if (corsOrigin) {
    response.setHeader('access-control-allow-origin', corsOrigin);
    response.setHeader('access-control-allow-credentials', 'true');
  }
  while (replyHeaders.length > 0) response.appendHeader(...(replyHeaders.splice(0, 2) as [string, string]));
}

/** Makes guards, and remembers whom they let through. */
export class LocalGuards {
  private readonly admissions = new WeakMap<AnyRequest, Admission>();

  constructor(private readonly engine: Engine) {}

  create(kind: GuardKind, rules: AccessInput = {}): LocalGuard {
    const resources = new WeakMap<Runtime, Resource>();
    function resourceIn(runtime: Runtime): Resource {
      const known = resources.get(runtime);
      if (known) return known;
      const parsed = parseAccessRules(rules, runtime.config);
      warnOfFindings(parsed.findings, runtime.telemetry.log);
      const guard = new Guard(kind, parsed.rules, runtime.main);
      const resource = { name: 'local', guard, token: NO_TOKEN, readsClaims: true };
      resources.set(runtime, resource);
      return resource;
    }
    // Bad rules fail here, not at the first request.
    resourceIn(this.engine.runtime);

    const guard = (request: HostRequest, response: HostResponse, next?: () => void) => {
      const exchange = this.exchangeOf(requestOf(request), () => responseOf(response));
      const verdict = this.admit(exchange, resourceIn).then((admitted) => {
        if (admitted) next?.();
        else takeOver(response);
        return admitted;
      });
      // Fastify would take a promise, too, as leave to go on.
      return next ? undefined : verdict;
    };
    const upgrade: LocalGuard['upgrade'] = (request, socket) => {
      const exchange = this.exchangeOf(request, () => responseFor(request, socket));
      exchange.isWebSocket = true;
      return this.admit(exchange, resourceIn);
    };
    return Object.assign(guard, { upgrade }) as LocalGuard;
  }

  user(request: HostRequest): User | undefined {
    const admission = this.admissions.get(requestOf(request));
    if (!admission) {
      throw new TypeError(
        "No guard has let this request through. Put gateway.guard() or gateway.guardPages() before the handler, with { auth: 'optional' } to admit everybody.",
      );
    }
    admission.user ??= admission.caller && userOf(admission.caller, () => this.engine.runtime.main);
    return admission.user;
  }

  /** Answers for a handler of the host app, as the route of its guard would. */
  refuse(refusal: Refusal, request: HostRequest, response: HostResponse): void {
    const { runtime } = this.engine;
    const raw = takeOver(response);
    const { resource, caller } = this.admissions.get(requestOf(request)) ?? {};
    const exchange = this.exchangeOf(requestOf(request), () => raw);
    if (raw.writableEnded) return;
    if (raw.headersSent) exchange.reply.status = raw.statusCode;
    const pointed = resource ? explainRefusal(refusal, exchange, resource.guard, caller, runtime.main) : refusal;
    refuseDirectly(exchange, pointed, runtime.main, resource);
  }

  /** A request that passes several guards is still one call in the log. */
  private exchangeOf(request: NodeRequest, response: () => NodeResponse): Exchange {
    return this.admissions.get(request)?.exchange ?? this.engine.open(request, response());
  }

  private async admit(exchange: Exchange, resourceIn: (runtime: Runtime) => Resource): Promise<boolean> {
    const { runtime } = this.engine;
    const earlier = this.admissions.get(exchange.request);
    let admitted = false;
    const work = () =>
      // Guards take the main site's users alone. By the host, a caller could choose whose providers vouch for them.
      runPipeline(exchange, runtime.main.receive(exchange), {
        route: () => (handleCors(exchange) ? undefined : resourceIn(runtime)),
        deliver: (_exchange, resource, found) => {
          if (exchange.lifetime.interruption) throw exchange.lifetime.interruption;
          // A guard that needs no caller does not undo an earlier one.
          const caller = resource.guard.rules.auth === 'none' ? earlier?.caller : found;
          this.admissions.set(exchange.request, { exchange, resource, caller });
          handToHost(exchange, caller);
          admitted = true;
        },
        refuse: refuseDirectly,
      });
    // If the host app has begun a reply, ours cannot be sent.
    await this.engine.traced(exchange, work).catch(() => exchange.reply.cut());
    return admitted;
  }
}
