import type { Metadata } from '../../oidc/discover.js';
import type { Provider } from '../../oidc/provider.js';
import { type Finding, ok, unknown, warning } from './finding.js';
import { vendorOf } from './vendor.js';

const CONSEQUENCE = 'Without one, people must sign in again whenever the access token expires.';

/** Only a sign-in would show it, so this goes by the scopes, the discovery document and the vendor's habits. */
export function expectRefreshToken(provider: Provider, metadata: Metadata): Finding {
  const { config } = provider;
  const key = `providers.${provider.name}`;
  const vendor = vendorOf(config);
  const asks = provider.scopes(metadata).includes('offline_access');
  const expected = ok('A refresh token is to be expected, if the client is allowed one.');
  const none = (cause: string, cure: string): Finding =>
    warning(`No refresh token is to be expected: ${cause}. ${CONSEQUENCE}`, cure);

  if (vendor === 'github') return ok("An OAuth app's tokens need no refresh, and a GitHub App gives a refresh token.");
  if (config.protocol === 'oauth2') return unknown(`Whether a refresh token comes. ${CONSEQUENCE}`);
  if (asks && (vendor === 'keycloak' || vendor === 'google' || vendor === 'cognito')) {
    const effect = vendor === 'keycloak' ? 'makes refresh tokens outlive logout at' : 'is refused by';
    return warning(
      `The scope offline_access ${effect} ${vendor}.`,
      `Leave it out of ${key}.scopes, as preset: ${vendor} does.`,
    );
  }
  if (vendor === 'keycloak' || vendor === 'cognito') return expected;
  if (vendor === 'google') {
    return config.authorizeParams.access_type?.includes('offline')
      ? expected
      : none('Google gives one only for access_type=offline', `Set ${key}.preset to google.`);
  }
  if (!asks && (vendor || metadata.scopes_supported?.includes('offline_access'))) {
    return none('the scopes lack offline_access', `Add offline_access to ${key}.scopes.`);
  }
  if (metadata.grant_types_supported?.includes('refresh_token') === false) {
    return none(
      'discovery does not list the refresh_token grant',
      'Turn that grant on at the provider, unless it works unlisted.',
    );
  }
  if (asks && (vendor || config.authorizeParams.prompt?.some((prompt) => /\bconsent\b/.test(prompt)))) return expected;
  if (asks) {
    return unknown(
      `Whether a refresh token comes: a strict provider, such as oidc-provider, ignores offline_access without prompt=consent. ${CONSEQUENCE}`,
      `If none comes, set ${key}.authorizeParams.prompt to consent.`,
    );
  }
  return unknown(
    `Whether a refresh token comes: the provider does not list the scope offline_access. ${CONSEQUENCE}`,
    `Allow the client refresh tokens; if the provider wants that scope for it, add it to ${key}.scopes.`,
  );
}
