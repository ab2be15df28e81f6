import { METHODS } from 'node:http';
import { AggregatorRegistry, Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import type { Exchange } from '../http/exchange.js';
import type { OpenCalls } from '../http/open-calls.js';

const KNOWN_METHODS = new Set(METHODS);

/** Every label comes from the config or from a fixed list, never from a request's text. */
export class Metrics {
  readonly registry = new Registry();

  private readonly requests = new Counter({
    name: 'coatcheck_requests_total',
    help: 'Finished requests. `code` names the refusal, if the gateway made one.',
    labelNames: ['route', 'method', 'status', 'code'],
    registers: [this.registry],
  });

  private readonly durations = new Histogram({
    name: 'coatcheck_request_duration_seconds',
    help: 'Time from the request to the end of its reply, WebSockets and event streams left out.',
    labelNames: ['route'],
    buckets: [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 60],
    registers: [this.registry],
  });

  private readonly events = new Counter({
    name: 'coatcheck_events_total',
    help: 'Audit events: sign-ins, refusals, refreshes and ended sessions.',
    labelNames: ['event'],
    registers: [this.registry],
  });

  constructor(openCalls: OpenCalls) {
    collectDefaultMetrics({ register: this.registry });
    new Gauge({
      name: 'coatcheck_open_requests',
      help: 'Requests and streams in flight.',
      registers: [this.registry],
      collect() {
        this.set(openCalls.size);
      },
    });
  }

  countRequest({
    site,
    method,
    startedAt,
    record,
    reply: { status, endWithTrailers },
    lifetime: { streaming },
  }: Exchange): void {
    const { refusal } = record;
    const route = `${site ? `${site} ` : ''}${record.route ?? 'none'}`;
    this.requests.inc({
      route,
      method: KNOWN_METHODS.has(method) ? method : 'other',
      status: status || 499,
      code: refusal?.code ?? '',
    });
    if (!streaming || endWithTrailers) this.durations.observe({ route }, (performance.now() - startedAt) / 1000);
  }

  shareWithPrimary(): void {
    AggregatorRegistry.setRegistries([this.registry]);
    // Making one is what starts a worker's side of the conversation.
    new AggregatorRegistry();
  }

  countEvent(event: string): void {
    this.events.inc({ event });
  }
}

/** For the primary process: gives a function that sums the workers' figures. */
export function gatherFromWorkers(): () => Promise<string> {
  const aggregator = new AggregatorRegistry();
  return () => aggregator.clusterMetrics();
}
