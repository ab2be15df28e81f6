import { once } from 'node:events';
import { Cluster } from 'ioredis';
import type { RedisTarget } from '../../config/resolve/resolve-session.js';
import { withDeadline } from '../../http/deadline.js';
import { type Connection, connect } from '../../stores/redis/redis-connection.js';
import { RedisFailures, redisReason } from '../../stores/redis/redis-failures.js';
import { createLog } from '../../telemetry/log.js';
import { adviseOnConnection } from './advise-on-connection.js';
import { type Finding, failed, ok, unknown, warning } from './finding.js';
import { findRefusedCommands } from './try-redis-rights.js';

const PATIENCE = 5000;

function cureFor(reason: string, { prefix }: RedisTarget): string {
  if (/WRONGPASS|NOAUTH|AUTH /.test(reason))
    return 'Check the user name and password in session.store; percent-encode both.';
  if (/NOPERM/.test(reason))
    return `Allow this Redis user that, on the keys and channels ${prefix}*. docs/sessions.md has the ACL SETUSER line.`;
  if (/\bOOM\b/.test(reason)) return 'Redis is full. Raise maxmemory.';
  if (/NOREPLICAS/.test(reason)) return 'Start the replicas that min-replicas-to-write asks for.';
  if (/No such master/.test(reason)) return "The path of session.store must be Sentinel's name for the primary.";
  if (/DB index/.test(reason)) return 'End session.store with the number of a database that exists, or with none.';
  if (/MOVED|CLUSTERDOWN/.test(reason)) return 'This is a Cluster. Start session.store with redis+cluster://.';
  return (
    adviseOnConnection(reason, { address: 'session.store', ca: 'session.ca' }) ??
    'Check the addresses in session.store; a server with TLS needs rediss://.'
  );
}

/** INFO, since managed servers refuse CONFIG. */
async function reviewServers(redis: Connection): Promise<Finding[]> {
  const servers = redis instanceof Cluster ? redis.nodes('master') : [redis];
  const info = (await Promise.all(servers.map((server) => server.info().catch(() => '')))).join('\n');
  if (/^role:(slave|replica)/m.test(info)) {
    return [failed('This server is a replica, which takes no writes.', 'Name the primary in session.store.')];
  }
  const policies: string[] = info.match(/(?<=^maxmemory_policy:)\S+/gm) ?? [];
  const evicting = policies.find((policy) => policy !== 'noeviction');
  if (evicting) {
    const text = `The eviction policy ${evicting} drops sessions once maxmemory is reached, which signs people out.`;
    return [warning(text, 'Set maxmemory-policy to noeviction, and keep caches on another server.')];
  }
  return [policies.length > 0 ? ok('It evicts no keys.') : unknown('Redis does not tell its eviction policy.')];
}

export async function tryRedis(target: RedisTarget, ca: string | undefined): Promise<Finding[]> {
  const name = `Redis at ${target.nodes.map(({ host, port }) => `${host}:${port}`).join(', ')}`;
  const redis = connect(target, ca);
  const failures = new RedisFailures(redis, createLog('silent'));
  try {
    await withDeadline(once(redis, 'ready'), PATIENCE);
    const review = await reviewServers(redis);
    if (review.some(({ verdict }) => verdict === 'failed')) return review;
    const refused = await findRefusedCommands(redis, target);
    if (refused) throw new Error(refused);
    return [ok(`${name} answers, and allows every command that the gateway uses.`), ...review];
  } catch (error) {
    const reason = failures.reason ?? redisReason(error);
    return [failed(`${name} cannot be used: ${reason}`, cureFor(reason, target))];
  } finally {
    redis.disconnect();
  }
}
