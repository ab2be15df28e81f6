import { setTimeout as sleep } from 'node:timers/promises';
import { randomSecret } from '../http/secrets.js';
import type { Store } from '../stores/store.js';

interface LeaseTimes {
  readonly heartbeat: number;
  /** A lease whose holder gave no sign of life for this long is taken over. */
  readonly silence: number;
  readonly poll: number;
}

const LEASE_TIMES: LeaseTimes = { heartbeat: 500, silence: 4000, poll: 40 };

/** The lease under which a session's tokens and claims are renewed. */
export const leaseKeyOf = (sessionId: string): string => `l:${sessionId}`;

/**
 * One holder per key in the whole cluster. The holder keeps changing the record; a waiter takes over only after it
 * has itself watched the record stand still. Unlike an expiry time, that needs no common clock and does not run out
 * while the store is down, which is just when the holder is still trying to save a rotated token.
 */
export class Lease {
  private readonly owner = randomSecret(12);
  private beats = 0;
  private timer?: NodeJS.Timeout;
  private beating?: Promise<unknown>;

  constructor(
    private readonly store: Store,
    private readonly key: string,
    private readonly times = LEASE_TIMES,
  ) {}

  /** False if `stillWanted` turned false first. `expiresAt` only bounds how long a dead holder's record is kept. */
  async acquire(expiresAt: number, stillWanted: () => boolean): Promise<boolean> {
    let watched: { readonly value: Buffer; readonly since: number } | undefined;
    let nextTrial = 0;
    while (stillWanted()) {
      const held = (await this.store.get(this.key, { fresh: true }))?.value;
      if (held && !watched?.value.equals(held)) watched = { value: held, since: performance.now() };
      const abandoned = watched && performance.now() - watched.since > this.times.silence;
      if (!held || abandoned) {
        if (await this.take(held, expiresAt)) return true;
      } else if (performance.now() >= nextTrial) {
        // A full store is read but not written, which silences a live holder. This write fails then, and ends the watch.
        await this.store.replace(this.key, held, held);
        nextTrial = performance.now() + this.times.heartbeat;
      }
      await sleep(this.times.poll);
    }
    return false;
  }

  /** For work that lasts: a holder that stalled may have been taken over. */
  async isHeld(): Promise<boolean> {
    return Boolean((await this.store.get(this.key, { fresh: true }))?.value.toString().startsWith(this.owner));
  }

  /** Never fails: a lease that cannot be removed falls silent. */
  async release(): Promise<void> {
    clearInterval(this.timer);
    await this.beating;
    await this.ifOurs((value) => this.store.remove(this.key, value));
  }

  private async take(held: Buffer | undefined, expiresAt: number): Promise<boolean> {
    const { store, key } = this;
    const value = this.nextValue();
    try {
      const taken = await (held ? store.replace(key, held, value) : store.create(key, { value, expiresAt }));
      if (taken) this.timer = setInterval(() => this.beat(), this.times.heartbeat);
      return taken;
    } catch (error) {
      // A write that timed out may yet land, and would hold everybody up.
      store.remove(key, value).catch(() => {});
      throw error;
    }
  }

  private beat(): void {
    this.beating ??= this.ifOurs((value) => this.store.replace(this.key, value, this.nextValue())).finally(() => {
      this.beating = undefined;
    });
  }

  /** Reads first, since a write that timed out may have landed all the same. */
  private async ifOurs(act: (value: Buffer) => Promise<unknown>): Promise<void> {
    try {
      const value = (await this.store.get(this.key, { fresh: true }))?.value;
      if (value?.toString().startsWith(this.owner)) await act(value);
    } catch {
      // The store is down; waiters cannot watch the record either.
    }
  }

  private nextValue(): Buffer {
    return Buffer.from(`${this.owner} ${this.beats++}`);
  }
}
