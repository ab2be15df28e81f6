import type { SessionConfig } from '../config/resolve/resolve-session.js';
import { reasonOf } from '../http/refusal.js';
import type { Log } from '../telemetry/log.js';
import { DATA_FILE } from './embedded/check-data-file.js';
import type { Store } from './store.js';

function cureFor(reason: string): string {
  if (/MDB_(INVALID|CORRUPTED|PAGE_NOTFOUND)/.test(reason))
    return `Its ${DATA_FILE} is damaged: restore it, or delete it to sign everybody out.`;
  if (reason.includes('another container'))
    return 'Run commands in that container with docker exec; for several gateways, set session.store to a Redis or PostgreSQL URL.';
  return 'session.store must be a folder that this user can write to, or a Redis or PostgreSQL URL.';
}

/** Loads only the driver that is used. */
export async function openStore({ store, redis, postgres, ca }: SessionConfig, log: Log): Promise<Store> {
  if (redis) return (await import('./redis/redis-store.js')).RedisStore.open(redis, ca, log);
  if (postgres) return (await import('./postgres/postgres-store.js')).PostgresStore.open(postgres, ca, log);
  const { EmbeddedStore } = await import('./embedded/embedded-store.js');
  try {
    return new EmbeddedStore(store);
  } catch (error) {
    const reason = reasonOf(error);
    throw new Error(`Cannot use ${store} as the session store (${reason}). ${cureFor(reason)}`);
  }
}
