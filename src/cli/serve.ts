import { availableParallelism } from 'node:os';
import { loadConfig } from '../config/load-config.js';
import type { Config } from '../config/parse-config.js';
import { reasonOf } from '../http/refusal.js';
import type { Ports } from '../server/listeners.js';
import { createLog, exitAfterOutput, type Log } from '../telemetry/log.js';
import { tuneProcess } from '../workers/tune-process.js';

/** One gateway, or a primary with its workers. */
interface Server {
  listen(): Promise<Ports>;
  reload(config: Config): void | Promise<void>;
  close(): Promise<void>;
}

async function createServer(config: Config, log: Log): Promise<Server> {
  const count = config.workers === 'auto' ? availableParallelism() : config.workers;
  if (count > 1) return new (await import('../workers/workers.js')).Workers(config, count, log);
  return (await import('../embedding/gateway.js')).createGateway(config);
}

export async function run(file: string | undefined): Promise<void> {
  const config = await loadConfig(file);
  const log = createLog(config.log.level);
  const server = await createServer(config, log);
  const listening = server.listen();

  async function reload(): Promise<void> {
    try {
      await server.reload(await loadConfig(file, { onWarning: (warning) => log.warn({ warning }, 'config') }));
      log.info({}, 'config reloaded');
    } catch (error) {
      log.error({ reason: reasonOf(error) }, 'the config was not reloaded; the old one stays in force');
    }
  }
  let reloads: Promise<unknown> = listening.catch(() => {});
  process.on('SIGHUP', () => {
    reloads = reloads.then(reload);
  });

  let stopping = false;
  async function stop(signal: NodeJS.Signals): Promise<void> {
    // A second Ctrl-C means now. Supervisors repeat SIGTERM without meaning that.
    if (stopping) return signal === 'SIGINT' ? exitAfterOutput(1) : undefined;
    stopping = true;
    log.info({ signal }, 'draining');
    await listening.catch(() => {});
    await server.close();
    log.info({}, 'stopped');
    exitAfterOutput(0);
  }
  process.on('SIGTERM', stop).on('SIGINT', stop);

  try {
    log.info({ publicUrl: config.publicUrl, ...(await listening) }, 'listening');
    tuneProcess();
  } catch (error) {
    await server.close();
    throw error;
  }
}
