import { ConfigError } from '../config/config-error.js';
import { defaultConfigFile, loadConfig } from '../config/load-config.js';
import { type Config, sitesOf } from '../config/parse-config.js';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { formatUrlsToRegister } from '../config/urls-to-register.js';
import { Runtime } from '../gateway/runtime.js';
import { reasonOf } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import { readCertificates } from '../server/certificates.js';
import { Background } from '../sessions/background.js';
import { SIGNALS_PATH } from '../signals/stream.js';
import { transmittersOf } from '../signals/transmitter.js';
import type { Store } from '../stores/store.js';
import { createLog, exitAfterOutput } from '../telemetry/log.js';
import { Telemetry } from '../telemetry/telemetry.js';
import { type Finding, formatSection, summarize, unknown } from './check/finding.js';
import { reviewConfig, reviewSite } from './check/review-config.js';
import { tryProvider } from './check/try-provider.js';
import { trySignals } from './check/try-signals.js';
import { tryStore } from './check/try-store.js';
import { tryUpstreams } from './check/try-upstreams.js';

type Section = readonly [title: string, findings: Finding[] | Promise<Finding[]>];

/** Builds what `serve` builds and starts none of it, so that a file which `serve` would refuse is refused here. */
function assemble(config: Config, file: string): Runtime {
  try {
    readCertificates(config);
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

/** With several sites, each title says whose part it is. */
const titleFor = ({ name }: SiteConfig, title: string): string => (name ? `Site ${name}: ${title}` : title);

function startTries({ config, sites }: Runtime): Section[] {
  return [
    ...sites.flatMap((site) =>
      [...site.providers.values()].map(
        (provider): Section => [
          titleFor(site.config, `Provider ${provider.name}`),
          tryProvider(provider, site.mainUrl, site.config),
        ],
      ),
    ),
    ...sites.flatMap((site) =>
      transmittersOf(site.providers).map(
        (transmitter): Section => [
          titleFor(site.config, `Signals from ${transmitter.provider.name}`),
          trySignals(transmitter, site.mainUrl.url(SIGNALS_PATH)),
        ],
      ),
    ),
    ['Session store', tryStore(config.session)],
    ...sitesOf(config).map((site): Section => [titleFor(site, 'Upstreams'), tryUpstreams(site.routes)]),
  ];
}

export async function run(given: string | undefined, { offline }: { offline?: boolean }): Promise<void> {
  const file = given ?? defaultConfigFile();
  const config = await loadConfig(file);
  const runtime = assemble(config, file);
  const notTried = unknown('--offline: the providers, the store and the upstreams were not tried.');
  const sections: Section[] = [
    [`Config ${file}`, [...reviewConfig(config), ...(offline ? [notTried] : [])]],
    ...config.sites.map((site): Section => [titleFor(site, 'Config'), [...reviewSite(site, config)]]),
    ...(offline ? [] : startTries(runtime)),
  ];
  const all: Finding[] = [];
  for (const [title, pending] of sections) {
    const findings = await pending;
    if (findings.length > 0) console.log(formatSection(title, findings));
    all.push(...findings);
  }
  for (const site of sitesOf(config)) {
    for (const provider of site.providers) {
      console.log(
        `${titleFor(site, `URLs to register at ${provider.name}`)}\n${formatUrlsToRegister(site, provider)}\n`,
      );
    }
  }
  console.log(summarize(all));
  exitAfterOutput(all.some(({ verdict }) => verdict === 'failed') ? 1 : 0);
}
