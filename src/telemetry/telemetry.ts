import type { Exchange } from '../http/exchange.js';
import { reasonOf } from '../http/refusal.js';
import type { Log } from './log.js';
import type { Metrics } from './metrics.js';
import type { Tracing } from './tracing.js';

export const AUDIT_LEVELS = {
  sign_in: 'info',
  sign_in_refused: 'warn',
  access_refused: 'info',
  device_bound: 'info',
  device_proof_refused: 'warn',
  logout_refused: 'warn',
  signal: 'info',
  signal_refused: 'warn',
  refresh: 'debug',
  refresh_failed: 'warn',
  session_end: 'info',
} as const;

/** Anyone can send a path of 32 KB. */
const LONGEST_PATH = 1000;
const LONGEST_HOST = 253;

type AuditEvent = keyof typeof AUDIT_LEVELS;

/** The one way to logs, metrics and traces. The last two are absent unless they are asked for. */
export class Telemetry {
  /** Is shown each finished request. The console sets it. */
  watcher?: (exchange: Exchange) => void = undefined;

  constructor(
    public log: Log,
    public accessLog: boolean,
    readonly metrics?: Metrics,
    readonly tracing?: Tracing,
  ) {}

  /** A telemetry that adds the site's name to each line of the log. */
  forSite(site: string): Telemetry {
    const at =
      (level: keyof Log): Log['info'] =>
      (fields, message) =>
        this.log[level]({ site, ...fields }, message);
    const log = { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
    return new Telemetry(log, this.accessLog, this.metrics, this.tracing);
  }

  audit(event: AuditEvent, fields: Readonly<Record<string, unknown>>): void {
    this.log[AUDIT_LEVELS[event]]({ event, ...fields }, 'audit');
    this.metrics?.countEvent(event);
  }

  /** Runs a call to another service as a span of the request at hand. */
  span<Result>(name: string, work: () => Promise<Result>): Promise<Result> {
    return this.tracing ? this.tracing.span(name, work) : work();
  }

  /** The one record of a finished request. The query is left out: it may hold a code or a token. */
  record(exchange: Exchange): void {
    const { refusal, step } = exchange.record;
    // An open console would otherwise fill the log and the plots with itself.
    if (step === 'poll' && !refusal) return;
    this.watcher?.(exchange);
    const failed = refusal !== undefined && refusal.status >= 500;
    this.metrics?.countRequest(exchange);
    const path = exchange.path.slice(0, LONGEST_PATH);
    const traceId = this.tracing?.end(exchange, path);
    const denied =
      refusal?.code === 'csrf' || refusal?.code === 'forbidden' || (refusal?.status === 401 && refusal.extras.reason);
    if (!this.accessLog && !failed && !denied) return;
    const fields = {
      requestId: exchange.id,
      traceId,
      site: exchange.site,
      method: exchange.method,
      host: exchange.hostRole === 'main' ? undefined : exchange.askedHostname.slice(0, LONGEST_HOST),
      path,
      // 499 is nginx's number for a client that left before the reply.
      status: exchange.reply.status || 499,
      ms: Math.round((performance.now() - exchange.startedAt) * 10) / 10,
      client: exchange.peer.client,
      route: exchange.record.route,
      sub: exchange.record.sub,
      upstream: exchange.record.upstream,
      code: refusal?.code,
      reason: refusal && reasonOf(refusal),
    };
    if (this.accessLog || failed) this.log[failed ? 'error' : 'info'](fields, 'request');
    if (!denied) return;
    const { requestId, site, client, route, sub, code, reason } = fields;
    this.audit('access_refused', { requestId, site, client, route, sub, code, reason });
  }
}
