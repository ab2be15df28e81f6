import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Config } from '../config/parse-config.js';
import { createBatch } from '../http/batch.js';
import { waitAtMost } from '../http/deadline.js';
import { type AnyRequest, Exchange } from '../http/exchange.js';
import { OpenCalls } from '../http/open-calls.js';
import { Refusal, toRefusal } from '../http/refusal.js';
import type { AnyResponse } from '../http/reply.js';
import { discardRest } from '../http/request-body.js';
import { responseFor } from '../http/upgrade-response.js';
import { Background } from '../sessions/background.js';
import type { Hooks } from '../sites/hooks.js';
import { guardStore } from '../stores/guard-store.js';
import { openStore } from '../stores/open-store.js';
import { createLog } from '../telemetry/log.js';
import { startTelemetry } from '../telemetry/start-telemetry.js';
import { CallWatcher } from './call-watcher.js';
import { runPipeline } from './pipeline.js';
import { proxyEntry } from './proxy-entry.js';
import { type Foundation, Runtime } from './runtime.js';

const CLIENT_LEFT = new Refusal('bad_request', 'The client left.');
const TRACE_FLUSH = 2000;

const withOtherRequests = createBatch();

export type Work = (exchange: Exchange, runtime: Runtime) => Promise<void>;

/** Takes requests from any listener or host app, runs them on the current config, and knows which are open. */
export class Engine {
  runtime: Runtime;
  draining = false;
  private readonly foundation: Foundation;
  private readonly watcher: CallWatcher;

  private constructor(
    config: Config,
    parts: Omit<Foundation, 'isDraining'>,
    readonly calls: OpenCalls,
  ) {
    this.foundation = { ...parts, isDraining: () => this.draining };
    this.runtime = new Runtime(config, this.foundation);
    this.watcher = new CallWatcher(calls, () => this.runtime);
    this.runtime.start();
  }

  static async start(config: Config, hooks: Hooks): Promise<Engine> {
    if (hooks.store && !config.session.keys) throw new Error('A store of your own needs session.keys in the config.');
    const calls = new OpenCalls();
    const log = hooks.log ?? createLog(config.log.level);
    const telemetry = await startTelemetry(
      log,
      { accessLog: config.log.access, metrics: Boolean(config.admin) },
      calls,
    );
    const store = guardStore(hooks.store ?? (await openStore(config.session, log)));
    try {
      return new Engine(config, { store, telemetry, hooks, background: new Background() }, calls);
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** Throws, and changes nothing, if the config cannot be used. */
  reload(config: Config): void {
    const { telemetry, hooks } = this.foundation;
    const previous = this.runtime;
    this.runtime = new Runtime(config, this.foundation, previous);
    telemetry.log = hooks.log ?? createLog(config.log.level);
    telemetry.accessLog = config.log.access;
    this.runtime.start(previous);
  }

  /** Every request starts here, and is recorded when its reply closes. */
  open(request: AnyRequest, response: AnyResponse): Exchange {
    const { trustedProxies, main, telemetry } = this.runtime;
    const exchange = new Exchange(
      request,
      response,
      trustedProxies.peerOf(request.socket.remoteAddress, request.headers),
      main.mainUrl,
    );
    exchange.reply.site = main.replies;
    if (this.draining && !exchange.isHttp2) (response as ServerResponse).shouldKeepAlive = false;
    const slot = this.calls.add(exchange);
    const close = (): void => {
      if (exchange.lifetime.closed) return;
      exchange.lifetime.closed = true;
      this.calls.delete(slot);
      exchange.lifetime.interrupt(CLIENT_LEFT);
      if (exchange.reply.isByHostApp)
        exchange.reply.status = exchange.isWebSocket ? 101 : (response as ServerResponse).statusCode;
      // The client may have left before the pipeline has read the target.
      if (!exchange.path && exchange.target.startsWith('/')) [exchange.path = ''] = exchange.target.split(/[?#]/, 1);
      telemetry.record(exchange);
    };
    // A host app may have kept the request until after its client left.
    if ('destroyed' in request.socket && request.socket.destroyed) queueMicrotask(close);
    exchange.reply.body.on('close', close);
    return exchange;
  }

  readonly proxy: Work = (exchange, runtime) => runPipeline(exchange, runtime.receive(exchange), proxyEntry);

  serve(request: AnyRequest, response: AnyResponse, awaitsContinue = false, work = this.proxy): void {
    const exchange = this.open(request, response);
    exchange.awaitsContinue = awaitsContinue;
    this.run(exchange, work);
  }

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const exchange = this.open(request, responseFor(request, socket));
    exchange.isWebSocket = true;
    exchange.upgradeHead = head;
    this.run(exchange, this.proxy);
  }

  traced(exchange: Exchange, work: () => Promise<void>): Promise<void> {
    const { tracing } = this.foundation.telemetry;
    return tracing ? tracing.run(exchange, work) : work();
  }

  /** Waits for refreshes and revocations that are under way: a rotated token must not be lost to a deployment. */
  async stop(patience: number): Promise<void> {
    const { background, store, telemetry } = this.foundation;
    this.watcher.stop();
    await waitAtMost(background.settled(), patience);
    background.abandoned = true;
    this.runtime.retire();
    await Promise.all([store.close(), telemetry.tracing && waitAtMost(telemetry.tracing.close(), TRACE_FLUSH)]);
  }

  private run(exchange: Exchange, work: Work): void {
    withOtherRequests(() =>
      this.traced(exchange, () => work(exchange, this.runtime)).then(
        () => discardRest(exchange),
        (error) => {
          // Even the refusal could not be sent.
          exchange.record.refusal = toRefusal(error);
          exchange.reply.cut();
        },
      ),
    );
  }
}
