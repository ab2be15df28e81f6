import type { RouteConfig } from '../config/resolve/resolve-route.js';
import { reasonOf } from '../http/refusal.js';
import type { Log } from '../telemetry/log.js';
import { probe } from './probe.js';
import { Upstream } from './upstream.js';

/** Retries at an upstream that has just failed may add a fifth to the load, after a first burst. */
const BUDGET = { most: 100, perRequest: 0.2 };

/** A route's upstreams, and the choice among them. */
export class Pool {
  readonly upstreams: readonly Upstream[];
  readonly hosts: readonly string[];
  private turn = 0;
  private budget = BUDGET.most;
  private closed = false;

  constructor(
    private readonly route: RouteConfig,
    publicBase: string,
    log: Log,
  ) {
    this.upstreams = route.upstreams.map((url) => new Upstream(route, publicBase, url, log));
    this.hosts = this.upstreams.map(({ host }) => host);
  }

  startChecks(): void {
    for (const upstream of this.upstreams) void this.check(upstream);
  }

  /** Prefers one that this request has not tried. Undefined if all are out. */
  pick(tried?: readonly Upstream[]): Upstream | undefined {
    if (!tried) this.budget = Math.min(BUDGET.most, this.budget + BUDGET.perRequest);
    const start = tried ? this.turn : this.turn++;
    const untried = (upstream: Upstream): boolean => !tried?.includes(upstream);
    // Unless a breaker was asked for, a pool whose circuits are all open still tries: failing fast would only delay recovery.
    const lastResort = !this.route.circuitBreaker;
    const upstream =
      this.best(start, (one) => one.circuitAllows && untried(one)) ??
      (lastResort ? this.best(start, untried) : undefined) ??
      this.best(start, (one) => one.circuitAllows || lastResort);
    upstream?.noteCall();
    return upstream;
  }

  spendRetry(): boolean {
    if (this.budget < 1) return false;
    this.budget--;
    return true;
  }

  close(): void {
    this.closed = true;
    for (const { transport } of this.upstreams) transport.close();
  }

  private best(start: number, usable: (upstream: Upstream) => boolean): Upstream | undefined {
    const candidates = this.upstreams.filter((upstream) => upstream.passesCheck && usable(upstream));
    const next = candidates[start % candidates.length];
    if (!next || this.route.balance === 'round-robin') return next;
    return candidates.reduce((least, upstream) => (upstream.active < least.active ? upstream : least), next);
  }

  private async check(upstream: Upstream): Promise<void> {
    const { healthCheck, kind } = this.route;
    if (!healthCheck || this.closed) return;
    const path = kind === 'grpc' ? undefined : healthCheck.path;
    const failure = await probe(upstream.connector, upstream.host, path, healthCheck.timeout).then(
      () => undefined,
      reasonOf,
    );
    if (this.closed) return;
    upstream.noteCheck(failure);
    setTimeout(() => this.check(upstream), healthCheck.interval).unref();
  }
}
