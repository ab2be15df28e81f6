import { ReplyError } from 'ioredis';

const REST_AFTER_REFUSAL = 60_000;

/**
 * A command over many keys that only saves work. A Cluster behind one address refuses it, since the keys lie in
 * different slots, and Redis 6 refuses script flags. The caller then asks for each key.
 */
export class Shortcut {
  private restsUntil = 0;

  get isResting(): boolean {
    return performance.now() < this.restsUntil;
  }

  /** Undefined if the server refuses, or did so within the last minute. */
  async attempt<Result>(command: () => Promise<Result>): Promise<Result | undefined> {
    if (this.isResting) return undefined;
    try {
      return await command();
    } catch (error) {
      if (!(error instanceof ReplyError)) throw error;
      this.restsUntil = performance.now() + REST_AFTER_REFUSAL;
      return undefined;
    }
  }
}
