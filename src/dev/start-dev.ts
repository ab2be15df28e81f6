import { join } from 'node:path';
import { loadConfig } from '../config/load-config.js';
import { type Config, parseConfig, sitesOf } from '../config/parse-config.js';
import type { Block } from '../config/read/source.js';
import { gatewayOver } from '../embedding/gateway.js';
import { Engine } from '../gateway/engine.js';
import { randomSecret } from '../http/secrets.js';
import { adaptConfig, type Target } from './adapt-config.js';
import { prepareDemo } from './demo/demo.js';
import { startConsole } from './start-console.js';
import { type StandIn, standInName, startStandIn } from './start-stand-in.js';
import { openStateFolder, type StateFolder } from './state-folder.js';

interface DevOptions {
  readonly file?: string;
  readonly targets: readonly Target[];
  readonly port: number;
}

export interface RunningDev {
  readonly config: Config;
  readonly standIns: readonly StandIn[];
  readonly state: StateFolder;
  readonly isDemo: boolean;
  /** With its token. */
  readonly consoleUrl: string;
}

/** Everything that this starts runs until the process ends. */
export async function startDev({ file, targets, port }: DevOptions): Promise<RunningDev> {
  const demo = file === undefined && targets.length === 0 ? await prepareDemo() : undefined;
  const clientSecret = randomSecret();

  async function load(folder: string, standIns: readonly StandIn[], onWarning?: () => void): Promise<Config> {
    const issuerOf = (name: string) => standIns.find((standIn) => standIn.name === name)?.issuer ?? 'http://127.0.0.1';
    const adjust = (raw: Block) =>
      adaptConfig(raw, {
        port,
        targets,
        isPlan: standIns.length === 0,
        store: join(folder, 'sessions'),
        clientAt: (name, site) => ({ issuer: issuerOf(standInName(name, site)), clientId: 'gateway', clientSecret }),
      });
    return file === undefined ? parseConfig(adjust(demo?.config ?? {})) : loadConfig(file, { adjust, onWarning });
  }

  // The config says which providers to start, and only then are their issuers known: so it is loaded twice.
  const plan = await load('.', []);
  const state = openStateFolder(port);
  const standIns = await Promise.all(
    sitesOf(plan).flatMap((site) => site.providers.map((one) => startStandIn(one, site, plan, state.path, demo?.ttl))),
  );
  const config = await load(state.path, standIns, () => {});
  const engine = await Engine.start(config, {});
  const consoleUrl = await startConsole(engine);
  const gateway = gatewayOver(engine);
  await (demo ? demo.serve(gateway) : gateway.listen());
  // Saved only now: a second command on a taken port must leave the first one's state alone.
  for (const standIn of standIns) standIn.keepPort();
  return { config, standIns, state, consoleUrl, isDemo: Boolean(demo) };
}
