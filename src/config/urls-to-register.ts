import { asPlainText } from '../telemetry/plain-text.js';
import type { ProviderConfig } from './resolve/resolve-provider.js';
import type { SiteConfig } from './resolve/resolve-site.js';

/** The gateway's URLs that belong in the client's registration at a provider. */
export function urlsToRegister({ publicUrl }: SiteConfig, { callbackPath }: ProviderConfig) {
  return [
    { purpose: 'Redirect URI', url: publicUrl + callbackPath },
    { purpose: 'Post-logout redirect URI', url: `${publicUrl}/signout-callback-oidc` },
    { purpose: 'Back-channel logout URI (optional)', url: `${publicUrl}/bff/backchannel` },
    { purpose: 'Front-channel logout URI (optional)', url: `${publicUrl}/signout-oidc` },
    { purpose: 'Initiate login URI (optional)', url: `${publicUrl}/signin-idp` },
  ];
}

/** The same, as indented lines for a terminal. */
export function formatUrlsToRegister(config: SiteConfig, provider: ProviderConfig): string {
  return urlsToRegister(config, provider)
    .map(({ purpose, url }) => `  ${purpose.padEnd(37)}${asPlainText(url)}`)
    .join('\n');
}
