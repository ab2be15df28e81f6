import { setTimeout as sleep } from 'node:timers/promises';
import { reasonOf } from '../../http/refusal.js';
import type { Log } from '../../telemetry/log.js';

const PROBE_EVERY = 250;
const SWEEP_EVERY = 10_000;

interface Tasks {
  /** Resolves if the server and the tables can be used. */
  readonly probe: () => Promise<void>;
  /** True if there is more to sweep. */
  readonly sweep: () => Promise<boolean>;
}

/** Probes the server after a failure and before each sweep, and logs each cause of an outage once. */
export class PostgresUpkeep {
  /** Why the server cannot be used. Calls then fail at once, and only the probes try to connect. */
  outage?: string = 'it does not answer';
  readonly firstProbe: Promise<void>;
  private logged?: string;
  private isInDoubt = false;
  private isStopped = false;

  constructor(
    private readonly tasks: Tasks,
    private readonly log: Log,
  ) {
    this.firstProbe = this.probe();
    void this.firstProbe.then(() => this.keepUp());
  }

  noteFailure(): void {
    this.isInDoubt = true;
  }

  stop(): void {
    this.isStopped = true;
  }

  private async keepUp(): Promise<void> {
    let sweepAt = performance.now() + SWEEP_EVERY;
    while (!this.isStopped) {
      const isDue = performance.now() >= sweepAt;
      if (isDue || this.isInDoubt || this.outage) await this.probe();
      if (isDue && !this.outage && !(await this.sweep())) sweepAt = performance.now() + SWEEP_EVERY;
      await sleep(PROBE_EVERY, undefined, { ref: false });
    }
  }

  private async probe(): Promise<void> {
    this.isInDoubt = false;
    this.outage = await this.tasks.probe().then(() => undefined, reasonOf);
    const reason = this.outage;
    if (this.isStopped || reason === this.logged) return;
    if (reason) this.log.error({ reason }, 'PostgreSQL cannot be used; signed-in calls get 503 until it can');
    else this.log.info({}, 'PostgreSQL answers again');
    this.logged = reason;
  }

  private sweep(): Promise<boolean> {
    return this.tasks.sweep().catch((error) => {
      if (!this.isStopped) this.log.warn({ reason: reasonOf(error) }, 'expired records were not swept');
      return false;
    });
  }
}
