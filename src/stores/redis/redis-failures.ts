import { reasonOf } from '../../http/refusal.js';
import type { Log } from '../../telemetry/log.js';
import type { Connection } from './redis-connection.js';

const NODE_WARNING_EVERY = 60_000;

/** Redis quotes the arguments of a command that it does not know, and those of AUTH are secret. */
export function redisReason(error: unknown): string {
  const cause = (error as { lastNodeError?: unknown }).lastNodeError ?? error;
  return reasonOf(cause).replace(/, with args .*/s, '');
}

/** These follow from another failure, and would hide it. */
const namesNoCause = (reason: string): boolean =>
  /enableOfflineQueue|Connection is closed|maxRetriesPerRequest/.test(reason);

/** Logs each outage once, and each failing node of a Cluster or Sentinel set-up once a minute. */
export class RedisFailures {
  /** Why there is no connection. */
  reason?: string;
  private isOutageLogged = false;
  private readonly warnedAt = new Map<string, number>();

  constructor(
    redis: Connection,
    private readonly log: Log,
  ) {
    redis.on('error', (error: Error) => {
      this.remember(redisReason(error));
      if (!this.isOutageLogged)
        log.error({ reason: this.reason }, 'Redis cannot be reached; signed-in calls get 503 until it is back');
      this.isOutageLogged = true;
    });
    redis.on('node error', (error: Error, node: string) => {
      const reason = `${node}: ${redisReason(error)}`;
      if (redis.status !== 'ready') this.remember(reason);
      this.warnOfNode(node, reason);
    });
    redis.on('ready', () => {
      if (this.isOutageLogged) log.info({}, 'Redis answers again');
      this.isOutageLogged = false;
      this.reason = undefined;
    });
  }

  private remember(reason: string): void {
    if (!this.reason || !namesNoCause(reason)) this.reason = reason;
  }

  private warnOfNode(node: string, reason: string): void {
    const now = performance.now();
    for (const [name, time] of this.warnedAt) if (now - time > NODE_WARNING_EVERY) this.warnedAt.delete(name);
    if (this.warnedAt.has(node) || namesNoCause(reason)) return;
    this.warnedAt.set(node, now);
    this.log.warn({ reason }, 'a Redis node cannot be reached');
  }
}
