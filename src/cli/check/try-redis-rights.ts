import { createHash } from 'node:crypto';
import { ReplyError } from 'ioredis';
import type { RedisTarget } from '../../config/resolve/resolve-session.js';
import { randomSecret } from '../../http/secrets.js';
import type { Connection } from '../../stores/redis/redis-connection.js';
import { redisReason } from '../../stores/redis/redis-failures.js';
import { channelOf } from '../../stores/redis/redis-store.js';

const SCRIPT = 'return 1';
const LIFETIME = 10_000;

/** Each command that the store or its scripts use, in an order that leaves no key behind. */
function commandsFor(target: RedisTarget): [string, ...(string | number)[]][] {
  const name = `check:${randomSecret()}`;
  const [record, tag] = [target.prefix + name, `${target.prefix}t:${name}`];
  return [
    ['PING'],
    ['EVAL', SCRIPT, 1, record],
    ['EVALSHA', createHash('sha1').update(SCRIPT).digest('hex'), 1, record],
    ['HSET', record, 'v', ''],
    ['PEXPIRE', record, LIFETIME],
    ['PTTL', record],
    ['HMGET', record, 'v'],
    ['EXISTS', record],
    ['DEL', record],
    ['ZADD', tag, 0, name],
    ['PEXPIRE', tag, LIFETIME],
    ['ZRANGEBYLEX', tag, '-', '+'],
    ['ZREM', tag, name],
    ['PUBLISH', channelOf(target), name],
    // Last, since a subscribed connection takes no other commands.
    ['SUBSCRIBE', channelOf(target)],
  ];
}

/**
 * Names the refused commands with the first refusal, or gives undefined. Each is sent by itself, since Redis does not
 * say which command of a script it refused.
 */
export async function findRefusedCommands(redis: Connection, target: RedisTarget): Promise<string | undefined> {
  const refused = new Map<string, string>();
  for (const [command, ...values] of commandsFor(target)) {
    await redis.call(command.toLowerCase(), ...values).catch((error: unknown) => {
      if (!(error instanceof ReplyError)) throw error;
      const reason = redisReason(error);
      // NOSCRIPT only follows from a refused EVAL.
      if (!reason.startsWith('NOSCRIPT')) refused.set(command, reason);
    });
  }
  const [first] = refused.values();
  return first && `it refuses ${[...refused.keys()].join(', ')}: ${first}`;
}
