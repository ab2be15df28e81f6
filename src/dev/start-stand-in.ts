import { join } from 'node:path';
import type { Config } from '../config/parse-config.js';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { gatewayClient, machineClient, type ProviderOptions, sampleUsers, startProvider } from './provider/index.js';
import { openStateFile } from './provider/state-file.js';

export interface StandIn {
  readonly name: string;
  readonly issuer: string;
  /** Its last port was taken. That changed the issuer, which ends the sessions that it had. */
  readonly hasMoved: boolean;
  /** Makes this the port to ask for next time. */
  keepPort(): void;
}

export const standInName = (provider: string, site?: string): string => (site ? `${site}.${provider}` : provider);

export const usersOf = (config: Config) => config.dev?.users ?? sampleUsers;

/** Starts a built-in provider in the place of a configured one. */
export async function startStandIn(
  provider: ProviderConfig,
  site: SiteConfig,
  config: Config,
  folder: string,
  ttl?: ProviderOptions['ttl'],
): Promise<StandIn> {
  const { clientId, clientSecret, callbackPath, allowInsecurePasswordGrant } = provider;
  const name = standInName(provider.name, site.name);
  const stateDir = join(folder, 'providers', name);
  const options: ProviderOptions = {
    stateDir,
    ttl,
    users: usersOf(config),
    allowPasswordGrant: allowInsecurePasswordGrant,
    clients: [
      gatewayClient({ id: clientId, secret: clientSecret, publicUrl: site.publicUrl, callbackPath }),
      machineClient({ id: 'worker', secret: 'worker', roles: ['worker'] }),
    ],
  };
  const portFile = openStateFile<number>(stateDir, 'port.json');
  const lastPort = portFile.read();
  const { issuer } = await startProvider({ ...options, port: lastPort }).catch((error) => {
    if (error.code !== 'EADDRINUSE') throw error;
    return startProvider(options);
  });
  const port = Number(new URL(issuer).port);
  return { name, issuer, hasMoved: port !== (lastPort ?? port), keepPort: () => portFile.write(port) };
}
