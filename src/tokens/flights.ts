import { LRUCache } from 'lru-cache';
import { withDeadline } from '../http/deadline.js';
import { isRefusal } from '../http/refusal.js';
import { providerUnavailable } from '../oidc/provider-errors.js';
import type { Background } from '../sessions/background.js';

const FAILURE_REMEMBERED_FOR = 1000;

/** `dismiss` sends the waiting callers away with an error, while the work goes on. */
type Work<Result> = (dismiss: (error: unknown) => void) => Promise<Result>;

/** One piece of work per key, however many callers wait. It runs to its end even if all of them have left. */
export class Flights<Result> {
  private readonly running = new Map<string, Promise<Result>>();
  private readonly failures = new LRUCache<string, { error: unknown }>({
    maxSize: 10_000,
    sizeCalculation: () => 1,
    ttl: FAILURE_REMEMBERED_FOR,
  });

  constructor(private readonly background: Background) {}

  /** `patience` counts from the start of the work, so that a stalled provider does not hold up each new caller. */
  join(key: string, patience: number, work: Work<Result>): Promise<Result> {
    const running = this.running.get(key);
    if (running) return running;
    // A "no" would only be repeated; an outage may be over by now.
    const failure = this.failures.get(key);
    if (isRefusal(failure?.error, 'token_unavailable', 'step_up_required')) return Promise.reject(failure.error);

    const outcome = new Promise<Result>((resolve, reject) => {
      this.background.track(work(reject)).then(
        (result) => {
          this.running.delete(key);
          resolve(result);
        },
        (error) => {
          this.running.delete(key);
          this.failures.set(key, { error });
          reject(error);
        },
      );
    });
    const flight = withDeadline(outcome, patience, () => providerUnavailable(`no token within ${patience} ms`));
    this.running.set(key, flight);
    return flight;
  }

  /** For work that nobody waits for. */
  startUnlessJustFailed(key: string, patience: number, work: Work<Result>): void {
    if (!this.running.has(key) && !this.failures.has(key)) this.join(key, patience, work).catch(() => {});
  }
}
