import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

/** Work that outlives its request, such as saving a refreshed token. Shutdown waits for it. */
export class Background {
  private readonly running = new Set<Promise<unknown>>();
  private readonly stopping = new AbortController();
  /** Set when shutdown has waited long enough; loops that retry must then give up. */
  abandoned = false;

  constructor() {
    // Every pending pause adds a listener, and there may be many.
    setMaxListeners(0, this.stopping.signal);
  }

  /** A failure is the caller's to report. */
  track<Result>(work: Promise<Result>): Promise<Result> {
    const forget = (): unknown => this.running.delete(work);
    this.running.add(work);
    work.then(forget, forget);
    return work;
  }

  /** Ends early at shutdown, so that the work behind it is not lost. */
  pause(milliseconds: number): Promise<void> {
    return sleep(milliseconds, undefined, { signal: this.stopping.signal }).catch(() => {});
  }

  async settled(): Promise<void> {
    this.stopping.abort();
    while (this.running.size > 0) await Promise.allSettled(this.running);
  }
}
