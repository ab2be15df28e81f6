import type { Provider } from '../../oidc/provider.js';
import { type Finding, unknown } from './finding.js';
import { vendorOf } from './vendor.js';

/** Keycloak does not tell its release, and only some have the fault. */
export function* warnOfSlowSignIns({ config, name }: Provider): Generator<Finding> {
  if (vendorOf(config) !== 'keycloak' || !config.par) return;
  yield unknown(
    'Whether a slow sign-in works: Keycloak 26.7.3 refuses the password once the pushed request has expired, by default after 60 s.',
    `Use 26.7.5 or later, set the realm's parRequestUriLifespan to 1800, or set providers.${name}.par to false.`,
  );
}
