// The entry point of a worker process.
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { adoptConfig, type Config } from '../config/parse-config.js';
import type { ReadTraffic } from '../console/shapes.js';
import { type Gateway, gatewayOver } from '../embedding/gateway.js';
import { Engine } from '../gateway/engine.js';
import { reasonOf } from '../http/refusal.js';
import type { Ports } from '../server/listeners.js';
import { exitAfterOutput } from '../telemetry/log.js';
import { tuneProcess } from './tune-process.js';
import type { ToPrimary, ToWorker } from './worker-messages.js';

const inbox = new EventEmitter().setMaxListeners(0);
const tell = (message: ToPrimary): unknown => process.send?.(message);
let gateway: Gateway | undefined;
let readOwnTraffic: ReadTraffic | undefined;

async function readMetrics(): Promise<string> {
  tell({ type: 'metrics' });
  const [{ text, error }] = await once(inbox, 'metrics');
  if (error) throw new Error(error);
  return text;
}

function shareTraffic(own: ReadTraffic): ReadTraffic {
  readOwnTraffic = own;
  return async (filter) => {
    const id = randomUUID();
    tell({ type: 'traffic?', id, filter });
    const [parts] = await once(inbox, id);
    return parts;
  };
}

async function apply(config: Config): Promise<Ports | undefined> {
  if (gateway) return void gateway.reload(config);
  const engine = await Engine.start(config, {});
  engine.runtime.telemetry.metrics?.shareWithPrimary();
  gateway = gatewayOver(engine, { readMetrics, shareTraffic });
  return gateway.listen().finally(tuneProcess);
}

process.on('message', (message: ToWorker) => {
  if (message.type === 'metrics') inbox.emit('metrics', message);
  if (message.type === 'traffic') inbox.emit(message.id, message.parts);
  if (message.type === 'traffic?')
    void readOwnTraffic?.(message.filter).then((parts) => tell({ type: 'traffic', id: message.id, parts }));
  if (message.type !== 'config') return;
  apply(adoptConfig(message.config)).then(
    (ports) => tell({ type: 'applied', ports }),
    (error) => tell({ type: 'applied', error: reasonOf(error) }),
  );
});

async function stop(): Promise<void> {
  await gateway?.close();
  exitAfterOutput(0);
}

// A terminal signals the whole group; reloading is the primary's business.
process
  .on('SIGTERM', stop)
  .on('SIGINT', stop)
  .on('SIGHUP', () => {});
tell({ type: 'awake' });
