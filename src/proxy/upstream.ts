import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { Log } from '../telemetry/log.js';
import type { Transport } from './attempt.js';
import { type Connector, connectorFor } from './connector.js';
import { GrpcTransport } from './grpc-transport.js';
import { HttpTransport } from './http-transport.js';
import { PathMap } from './paths.js';

const DEFAULT_BREAKER = { failures: 5, cooldown: 2000 };

/** One server of a pool, with what we know of its health. */
export class Upstream {
  readonly paths: PathMap;
  readonly origin: string;
  readonly host: string;
  readonly connector: Connector;
  readonly transport: Transport;
  /** Calls in flight. */
  active = 0;
  /** The last word of the active health check. */
  passesCheck = true;
  private readonly breaker: typeof DEFAULT_BREAKER;
  private failures = 0;
  private probeAt = 0;

  constructor(
    route: RouteConfig,
    publicBase: string,
    url: string,
    private readonly log: Log,
  ) {
    this.paths = new PathMap(route, publicBase, url);
    this.origin = this.paths.origin;
    this.host = new URL(this.origin).host;
    this.connector = connectorFor(route, url);
    this.transport = new (route.kind === 'grpc' ? GrpcTransport : HttpTransport)(
      this.origin,
      this.connector,
      route.timeouts,
    );
    this.breaker = route.circuitBreaker ?? DEFAULT_BREAKER;
  }

  /** An open circuit lets one call through per cooldown, as its probe. */
  get circuitAllows(): boolean {
    return !this.isOpen || performance.now() >= this.probeAt;
  }

  noteCall(): void {
    if (this.isOpen) this.probeAt = performance.now() + this.breaker.cooldown;
  }

  noteSuccess(): void {
    if (this.isOpen) this.log.info({ upstream: this.paths.name }, 'the upstream answers again');
    this.failures = 0;
  }

  noteFailure(reason: string): void {
    if (++this.failures === this.breaker.failures)
      this.log.warn({ upstream: this.paths.name, reason }, 'the upstream keeps failing');
    this.noteCall();
  }

  noteCheck(failure: string | undefined): void {
    if (this.passesCheck === !failure) return;
    this.passesCheck = !failure;
    if (failure) {
      this.log.warn({ upstream: this.paths.name, reason: failure }, 'the upstream fails its health check');
      return;
    }
    this.log.info({ upstream: this.paths.name }, 'the upstream passes its health check again');
    this.failures = 0;
  }

  private get isOpen(): boolean {
    return this.failures >= this.breaker.failures;
  }
}
