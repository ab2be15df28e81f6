import { ConfigError } from '../config/config-error.js';
import { defaultConfigFile, loadConfig } from '../config/load-config.js';
import type { Config } from '../config/parse-config.js';
import { formatUrlsToRegister } from '../config/urls-to-register.js';
import { Runtime } from '../gateway/runtime.js';
import { reasonOf } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import { readTlsFiles } from '../server/listener.js';
import { Background } from '../sessions/background.js';
import type { Store } from '../stores/store.js';
import { createLog, exitAfterOutput } from '../telemetry/log.js';
import { Telemetry } from '../telemetry/telemetry.js';
import { type Finding, formatSection, summarize, unknown } from './check/finding.js';
import { reviewConfig } from './check/review-config.js';
import { tryProvider } from './check/try-provider.js';
import { tryStore } from './check/try-store.js';
import { tryUpstreams } from './check/try-upstreams.js';

type Section = readonly [title: string, findings: Finding[] | Promise<Finding[]>];

/** Builds what `serve` builds and starts none of it, so that a file which `serve` would refuse is refused here. */
function assemble(config: Config, file: string): Runtime {
  try {
    if (config.tls) readTlsFiles(config.tls);
    // With keys of its own it makes no key file, and only a request would touch the store.
    return new Runtime(
      { ...config, session: { ...config.session, keys: [randomSecret()] } },
      {
        store: {} as Store,
        telemetry: new Telemetry(createLog('silent'), false),
        background: new Background(),
        hooks: {},
        isDraining: () => false,
      },
    );
  } catch (error) {
    throw new ConfigError([{ file, path: [], message: reasonOf(error) }]);
  }
}

function startTries({ config, providers, publicUrl }: Runtime): Section[] {
  return [
    ...[...providers.values()].map(
      (provider): Section => [`Provider ${provider.name}`, tryProvider(provider, publicUrl, config)],
    ),
    ['Session store', tryStore(config.session)],
    ['Upstreams', tryUpstreams(config.routes)],
  ];
}

export async function run(given: string | undefined, { offline }: { offline?: boolean }): Promise<void> {
  const file = given ?? defaultConfigFile();
  const config = await loadConfig(file);
  const runtime = assemble(config, file);
  const notTried = unknown('--offline: the providers, the store and the upstreams were not tried.');
  const sections: Section[] = [
    [`Config ${file}`, [...reviewConfig(config), ...(offline ? [notTried] : [])]],
    ...(offline ? [] : startTries(runtime)),
  ];
  const all: Finding[] = [];
  for (const [title, pending] of sections) {
    const findings = await pending;
    if (findings.length > 0) console.log(formatSection(title, findings));
    all.push(...findings);
  }
  for (const provider of config.providers) {
    console.log(`URLs to register at ${provider.name}\n${formatUrlsToRegister(config, provider)}\n`);
  }
  console.log(summarize(all));
  exitAfterOutput(all.some(({ verdict }) => verdict === 'failed') ? 1 : 0);
}
