import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { SessionConfig } from '../../config/resolve/resolve-session.js';
import { reasonOf } from '../../http/refusal.js';
import { KEY_FILE, readKeyFile } from '../../sessions/key-file.js';
import { DATA_FILE, looksSound } from '../../stores/embedded/check-data-file.js';
import { type Finding, failed, ok } from './finding.js';

const nearestExisting = (path: string): string =>
  existsSync(path) || dirname(path) === path ? path : nearestExisting(dirname(path));

/** Opening the store would write to its folder, so only the tests that precede that are run. */
function tryFolder({ store, keys }: SessionConfig): Finding {
  const existing = nearestExisting(store);
  try {
    if (!statSync(existing).isDirectory()) throw new Error(`${existing} is not a folder`);
    accessSync(existing, constants.W_OK | constants.X_OK);
    const data = join(store, DATA_FILE);
    if (existsSync(data) && !looksSound(data)) {
      throw new Error(`${data} is damaged; restore it, or delete it to sign everybody out`);
    }
    if (!keys && existsSync(join(store, KEY_FILE))) readKeyFile(store);
  } catch (error) {
    return failed(
      `${store} cannot be used: ${reasonOf(error)}`,
      "session.store must be a folder that the gateway's user can write to, or a Redis or PostgreSQL URL.",
    );
  }
  return ok(existing === store ? `${store} can be written to.` : `${store} will be made at the first start.`);
}

export async function tryStore(session: SessionConfig): Promise<Finding[]> {
  if (session.postgres) return (await import('./try-postgres.js')).tryPostgres(session.postgres, session.ca);
  return session.redis ? (await import('./try-redis.js')).tryRedis(session.redis, session.ca) : [tryFolder(session)];
}
