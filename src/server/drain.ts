import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../config/parse-config.js';
import type { OpenCalls } from '../http/open-calls.js';
import { shuttingDown } from '../http/refusal.js';
import type { Listener } from './listener.js';

const POLL = 20;
/** For the last words of calls that were cut. */
const FAREWELL = 500;

/**
 * Lets calls in flight finish. The port stays open as long as they take, so that a balancer which has not yet
 * seen readiness go off loses no request.
 */
export async function drain(
  calls: OpenCalls,
  listeners: readonly Listener[],
  times: Config['shutdown'],
): Promise<void> {
  if (times.delay) await sleep(times.delay);
  const startedAt = performance.now();
  async function waitFor(isDone: () => boolean): Promise<void> {
    for (let elapsed = 0; !isDone() && elapsed < times.deadline + FAREWELL; elapsed = performance.now() - startedAt) {
      for (const call of calls.list()) {
        if (elapsed < (call.lifetime.streaming ? Math.min(times.streamDeadline, times.deadline) : times.deadline))
          continue;
        call.lifetime.interrupt(shuttingDown());
      }
      await sleep(POLL);
    }
  }
  const earlier = calls.list();
  await waitFor(() => earlier.every(({ lifetime }) => lifetime.closed));
  for (const listener of listeners) listener.stopAccepting();
  await waitFor(() => calls.size === 0);
  await Promise.all(listeners.map((listener) => listener.close(FAREWELL)));
}
