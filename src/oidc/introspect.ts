import * as client from 'openid-client';
import type { BearerSettings } from '../config/schema/access-schema.js';
import type { Claims } from '../verify/claims.js';
import { callProvider } from './call-provider.js';
import { basicAuth } from './client-auth.js';
import type { Provider } from './provider.js';
import { ProviderRefusal, providerUnavailable } from './provider-errors.js';

export async function introspect(
  provider: Provider,
  token: string,
  { clientId, clientSecret }: BearerSettings,
): Promise<Claims> {
  const endpoint = (await provider.metadata()).introspection_endpoint;
  if (!endpoint) {
    throw providerUnavailable(`${provider.name} names no introspection_endpoint; use bearer.validate: jwt`);
  }
  const auth =
    clientId && clientSecret ? basicAuth(encodeURIComponent(clientId), encodeURIComponent(clientSecret)) : undefined;
  return callProvider(
    provider,
    'introspection',
    (configuration) => client.tokenIntrospection(configuration, token, { token_type_hint: 'access_token' }),
    { auth, endpoint },
  ).catch((error) => {
    // RFC 7662 §2.3: an error is about us, never about the caller's token.
    throw error instanceof ProviderRefusal ? providerUnavailable(error.extras.reason ?? '') : error;
  });
}
