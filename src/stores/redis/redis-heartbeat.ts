import { randomUUID } from 'node:crypto';
import { TRUSTED_FOR } from '../record-cache.js';

const BEAT_EVERY = 200;
/** Questions a second. Fewer cost too little to matter, and a beat would hold them up while Redis pauses writes. */
const BUSY = 100;

/**
 * Tells whether the subscriber is up to date. A beat goes out on the connection that reads records. Redis reports
 * changes at the end of each turn of its loop, so a subscriber that has the beat has heard of those of all earlier turns.
 */
export class Heartbeat {
  private beat?: { readonly token: string; readonly sentAt: number };
  private heardUpTo = -Infinity;
  private questions = 0;
  private countedSince = 0;

  constructor(private readonly publish: (token: string) => Promise<unknown>) {}

  /** Asking is what keeps it beating. */
  isUpToDate(now: number): boolean {
    this.questions++;
    const elapsed = now - this.countedSince;
    if (elapsed >= BEAT_EVERY) {
      if (this.questions * 1000 >= BUSY * elapsed) this.send(now);
      this.questions = 0;
      this.countedSince = now;
    }
    return now - this.heardUpTo < TRUSTED_FOR;
  }

  hear(message: string): void {
    if (message === this.beat?.token) this.heardUpTo = this.beat.sentAt;
  }

  reset(): void {
    this.beat = undefined;
    this.heardUpTo = -Infinity;
  }

  private send(sentAt: number): void {
    this.beat = { token: `beat:${randomUUID()}`, sentAt };
    // A beat that fails is simply never heard.
    this.publish(this.beat.token).catch(() => {});
  }
}
