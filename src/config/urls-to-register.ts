import { asPlainText } from '../telemetry/plain-text.js';
import type { ProviderConfig } from './resolve/resolve-provider.js';
import type { SiteConfig } from './resolve/resolve-site.js';

/** Where the provider is asked to send the browser after logout, if anywhere. */
function postLogoutUrlOf(publicUrl: string, { logoutUrl, protocol, endpoints }: ProviderConfig): string | undefined {
  const standard = `${publicUrl}/signout-callback-oidc`;
  if (!logoutUrl) return protocol === 'oauth2' && !endpoints?.endSession ? undefined : standard;
  if (logoutUrl.includes('{returnUrl}')) return standard;
  const values = [...new URLSearchParams(logoutUrl.split('?')[1]).values()];
  return values.map((value) => value.replace('{publicUrl}', publicUrl)).find((value) => /^https?:\/\//.test(value));
}

/** The gateway's URLs that belong in the client's registration at a provider. */
export function urlsToRegister({ publicUrl }: SiteConfig, provider: ProviderConfig) {
  const postLogoutUrl = postLogoutUrlOf(publicUrl, provider);
  const ofOidc = [
    { purpose: 'Back-channel logout URI (optional)', url: `${publicUrl}/bff/backchannel` },
    { purpose: 'Front-channel logout URI (optional)', url: `${publicUrl}/signout-oidc` },
    { purpose: 'Initiate login URI (optional)', url: `${publicUrl}/signin-idp` },
  ];
  return [
    { purpose: 'Redirect URI', url: publicUrl + provider.callbackPath },
    ...(postLogoutUrl ? [{ purpose: 'Post-logout redirect URI', url: postLogoutUrl }] : []),
    ...(provider.protocol === 'oauth2' ? [] : ofOidc),
  ];
}

/** The same, as indented lines for a terminal. */
export function formatUrlsToRegister(config: SiteConfig, provider: ProviderConfig): string {
  return urlsToRegister(config, provider)
    .map(({ purpose, url }) => `  ${purpose.padEnd(37)}${asPlainText(url)}`)
    .join('\n');
}
