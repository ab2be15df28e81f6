import cluster, { type Worker } from 'node:cluster';
import { EventEmitter, once } from 'node:events';
import { fileURLToPath } from 'node:url';
import type { Config } from '../config/parse-config.js';
import type { Traffic } from '../console/shapes.js';
import { waitAtMost } from '../http/deadline.js';
import { reasonOf } from '../http/refusal.js';
import type { Ports } from '../server/listeners.js';
import type { Log } from '../telemetry/log.js';
import type { ToPrimary, ToWorker } from './worker-messages.js';

/** A worker that fails to start is not replaced in a tight loop. */
const RETRY_DELAY = 1000;
/** A worker that is stuck must not take the console with it. */
const TRAFFIC_DEADLINE = 2000;

const tell = (worker: Worker, message: ToWorker): unknown => worker.send(message, () => {});

function nextMessage<Type extends ToPrimary['type']>(
  worker: Worker,
  type: Type,
): Promise<Extract<ToPrimary, { type: Type }>> {
  return new Promise((resolve, reject) => {
    const died = (): void => reject(new Error('A worker process ended while it was starting or reloading.'));
    worker.once('exit', died).on('message', function listen(message) {
      if (message.type !== type) return;
      worker.off('exit', died).off('message', listen);
      resolve(message);
    });
  });
}

async function configure(worker: Worker, config: Config): Promise<Ports | undefined> {
  tell(worker, { type: 'config', config });
  const { ports, error } = await nextMessage(worker, 'applied');
  if (error) throw new Error(error);
  return ports;
}

/** The primary process: it keeps a number of workers alive on one port, and serves no request itself. */
export class Workers {
  private readonly alive = new Set<Worker>();
  private readonly serving = new Set<Worker>();
  private readonly answers = new EventEmitter();
  private readMetrics?: () => Promise<string>;
  private stopping = false;

  constructor(
    private config: Config,
    private readonly count: number,
    private readonly log: Log,
  ) {}

  async listen(): Promise<Ports> {
    if (this.config.admin) this.readMetrics = (await import('../telemetry/metrics.js')).gatherFromWorkers();
    cluster.setupPrimary({
      exec: fileURLToPath(new URL('./worker.js', import.meta.url)),
      args: [],
      serialization: 'advanced',
    });
    // The first alone, so that a taken port or a bad store is reported once.
    const ports = await this.startOne();
    await Promise.all(Array.from({ length: this.count - 1 }, () => this.startOne()));
    return ports as Ports;
  }

  /** Workers read the same files, so they accept or refuse a config together. */
  async reload(config: Config): Promise<void> {
    // One at a time, since the set is live: a worker that starts meanwhile is told too, and one that dies is no refusal.
    for (const worker of this.serving) {
      await configure(worker, config).catch((error) => {
        if (this.serving.has(worker)) throw error;
      });
    }
    this.config = config;
  }

  async close(): Promise<void> {
    this.stopping = true;
    for (const worker of this.alive) worker.process.kill('SIGTERM');
    await Promise.all([...this.alive].map((worker) => once(worker.process, 'exit')));
  }

  private async startOne(): Promise<Ports | undefined> {
    const worker = cluster.fork();
    this.alive.add(worker);
    worker.on('error', () => {});
    worker.on('message', (message: ToPrimary) => {
      if (message.type === 'metrics') this.sendMetrics(worker);
      if (message.type === 'traffic?') void this.sendTraffic(worker, message);
      if (message.type === 'traffic') this.answers.emit(`${message.id} ${worker.id}`, message.parts);
    });
    worker.on('exit', (code, signal) => {
      this.alive.delete(worker);
      if (!this.serving.delete(worker) || this.stopping) return;
      this.log.error({ worker: worker.process.pid, exit: signal ?? code }, 'a worker ended and is being replaced');
      this.replace();
    });
    try {
      await nextMessage(worker, 'awake');
      let ports: Ports | undefined;
      // A reload may overtake the start.
      for (let sent: Config | undefined; sent !== this.config; ) {
        sent = this.config;
        ports = (await configure(worker, sent)) ?? ports;
      }
      this.serving.add(worker);
      this.log.info({ worker: worker.process.pid }, 'worker started');
      return ports;
    } catch (error) {
      worker.process.kill('SIGKILL');
      throw error;
    }
  }

  private replace(): void {
    if (this.stopping) return;
    this.startOne().catch((error) => {
      if (this.stopping) return;
      this.log.error({ reason: reasonOf(error) }, 'a worker could not start');
      setTimeout(() => this.replace(), RETRY_DELAY);
    });
  }

  private async sendTraffic(asker: Worker, question: Extract<ToPrimary, { type: 'traffic?' }>): Promise<void> {
    const ask = async (worker: Worker) => {
      const name = `${question.id} ${worker.id}`;
      tell(worker, question);
      const answer = new Promise<Traffic[]>((resolve) => this.answers.once(name, resolve));
      const parts = await waitAtMost(answer, TRAFFIC_DEADLINE);
      this.answers.removeAllListeners(name);
      return parts?.[0];
    };
    tell(asker, { type: 'traffic', id: question.id, parts: await Promise.all([...this.serving].map(ask)) });
  }

  private sendMetrics(worker: Worker): void {
    this.readMetrics?.().then(
      (text) => tell(worker, { type: 'metrics', text }),
      (error) => tell(worker, { type: 'metrics', error: reasonOf(error) }),
    );
  }
}
