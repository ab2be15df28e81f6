import type { Parameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import type { Provider } from '../oidc/provider.js';
import type { Site } from '../sites/site.js';

/** The providers that `?provider=` names, or all. */
export function providersIn(parameters: Parameters, { providers }: Site): Provider[] {
  const names = parameters.get('provider')?.split(',') ?? providers.keys();
  return [...new Set(names)].map((name) => {
    const provider = providers.get(name);
    if (provider) return provider;
    throw new Refusal('bad_request', `There is no such provider. Use one of: ${[...providers.keys()].join(', ')}.`);
  });
}
