import type { ProviderConfig } from '../../config/resolve/resolve-provider.js';

const ISSUERS = [
  ['auth0', /^https:\/\/[^/]+\.auth0\.com(\/|$)/],
  ['google', /^https:\/\/accounts\.google\.com\/?$/],
  ['cognito', /^https:\/\/cognito-idp\./],
  ['keycloak', /\/realms\/[^/]+\/?$/],
] as const;

/** A vendor has its habits whether or not the config names its preset. */
export const vendorOf = ({ preset, issuer }: ProviderConfig): ProviderConfig['preset'] =>
  preset ?? ISSUERS.find(([, pattern]) => pattern.test(issuer))?.[0];
