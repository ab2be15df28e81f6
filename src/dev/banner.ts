import type { RouteConfig } from '../config/resolve/resolve-route.js';
import { asPlainText } from '../telemetry/plain-text.js';
import type { User } from './provider/index.js';
import type { RunningDev } from './start-dev.js';
import { usersOf } from './start-stand-in.js';
import { STATE_FOLDER } from './state-folder.js';

const describeUser = ({ username, roles }: User): string => `${username} (${roles?.join(', ') || 'no roles'})`;

const describeRoute = ({ host = '', path, folder, upstreams }: RouteConfig): string =>
  `${host}${path} -> ${folder ?? upstreams.join(', ')}`;

const rows = (label: string, texts: readonly string[]): string[] =>
  texts.map((text, index) => `  ${(index ? '' : label).padEnd(10)}${text}`);

export function formatBanner(
  { config, consoleUrl, standIns, state, isDemo }: RunningDev,
  warnings: readonly { readonly text: string; readonly cure?: string }[],
): string {
  const lines = [
    '',
    `Coatcheck${isDemo ? "'s demo" : ''} is ready at ${config.publicUrl}`,
    '',
    ...rows('Users', usersOf(config).map(describeUser)),
    ...rows('Routes', isDemo ? [] : config.routes.map(describeRoute)),
    ...rows(
      'Sites',
      config.sites.map(({ name, publicUrl }) => `${publicUrl} (${name})`),
    ),
    ...rows(
      'Provider',
      standIns.map(({ name, issuer }) => (standIns.length > 1 ? `${issuer} (${name})` : issuer)),
    ),
    ...rows('Console', [consoleUrl]),
    '',
    ...warnings.flatMap(({ text, cure = '' }) => [...rows('Warning', [text, cure]), '']),
    ...standIns
      .filter(({ hasMoved }) => hasMoved)
      .map(({ issuer }) => `The provider's last port was taken, so it moved to ${issuer}; sign in again.`),
    ...(state.isTemporary ? [`${STATE_FOLDER} cannot be written here, so a restart signs everybody out.`] : []),
    'Sign in by picking a user. This is for development only; Ctrl-C stops it.',
    '',
  ];
  return lines.map(asPlainText).join('\n');
}
