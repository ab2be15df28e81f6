import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../config/parse-config.js';
import type { Address } from '../config/schema/scalars.js';
import type { ReadTraffic } from '../console/shapes.js';
import type { Engine, Work } from '../gateway/engine.js';
import { forwardAuth } from '../gateway/forward-auth.js';
import { administer } from './admin.js';
import { readCertificates } from './certificates.js';
import { ConnectionCap } from './connection-cap.js';
import { Listener } from './listener.js';

export interface Ports {
  readonly port: number;
  readonly adminPort?: number;
  readonly forwardAuthPort?: number;
}

/** For a worker, whose admin listener answers for all workers. */
export interface Siblings {
  readMetrics(): Promise<string>;
  /** Takes the way to this process's traffic, and gives the way to everybody's. */
  shareTraffic(own: ReadTraffic): ReadTraffic;
}

/** The console is not even loaded without `admin`, and keeps nothing without `admin.token`. */
async function prepareAdmin(engine: Engine, siblings?: Siblings): Promise<Work> {
  const { telemetry } = engine.runtime;
  const { createConsole, History } = await import('../console/console.js');
  const history = new History();
  telemetry.watcher = (exchange) => engine.runtime.config.admin?.token && history.add(exchange, engine.runtime);
  const parts = {
    console: createConsole(siblings?.shareTraffic(history.read) ?? history.read),
    readMetrics: siblings?.readMetrics ?? (async () => (await telemetry.metrics?.registry.metrics()) ?? ''),
  };
  return (exchange, runtime) => administer(exchange, runtime, { ...parts, token: runtime.config.admin?.token });
}

/** Opens the public listener and the separate ones, or none of them. */
export async function openListeners(
  engine: Engine,
  siblings?: Siblings,
): Promise<{ listeners: Listener[]; ports: Ports }> {
  const { config } = engine.runtime;
  const listeners: Listener[] = [];
  const cap = new ConnectionCap(engine.calls, () => engine.runtime.telemetry.log);
  async function open(listener: Listener, address: Address): Promise<number> {
    listeners.push(listener);
    await listener.listen(address);
    return listener.port;
  }
  const separate = (block: { listen: Address } | undefined, work: Work) =>
    block &&
    open(
      new Listener({ request: (request, response) => engine.serve(request, response, false, work) }, undefined, cap),
      block.listen,
    );
  const admin = config.admin && (await prepareAdmin(engine, siblings));
  try {
    const handlers = { request: engine.serve.bind(engine), upgrade: engine.upgrade.bind(engine) };
    const port = await open(new Listener(handlers, readCertificates(config), cap), config.listen);
    const adminPort = admin && (await separate(config.admin, admin));
    return { listeners, ports: { port, adminPort, forwardAuthPort: await separate(config.forwardAuth, forwardAuth) } };
  } catch (error) {
    await Promise.all(listeners.map((listener) => listener.close()));
    throw error;
  }
}

const fixedPartsOf = ({ listen, workers, session, admin, forwardAuth, tls }: Config): Record<string, unknown> => ({
  listen,
  workers,
  'session.store': session.store,
  'session.ca': session.ca,
  'admin.listen': admin?.listen,
  'forwardAuth.listen': forwardAuth?.listen,
  'tls (on or off, or who must show a certificate)': tls && [Boolean(tls.clientCa), tls.clientCertOptional],
});

/** Applying the rest without these would leave the gateway on a config that is in no file. */
export function checkReloadable(running: Config, next: Config): void {
  const [before, after] = [running, next].map(fixedPartsOf) as [Record<string, unknown>, Record<string, unknown>];
  const changed = Object.keys(before).filter((key) => !isDeepStrictEqual(before[key], after[key]));
  if (changed.length > 0) throw new Error(`Only a restart can change ${changed.join(' and ')}.`);
}
