import * as client from 'openid-client';
import { reasonOf } from '../http/refusal.js';
import type { Claims } from '../verify/claims.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { callProvider } from './call-provider.js';
import type { DpopKey } from './dpop.js';
import type { Provider } from './provider.js';
import { ProviderRefusal, providerUnavailable } from './provider-errors.js';
import type { TokenSet } from './request-tokens.js';
import type { Reply } from './transport.js';
import { verifySignedUserinfo } from './verify-tokens.js';

/** openid-client would take a signed reply without looking at its signature. */
async function readClaims(provider: Provider, { headers, text, json }: Reply): Promise<Claims | undefined> {
  if (!/^application\/jwt\b/i.test(String(headers['content-type']))) return json;
  return verifySignedUserinfo(provider, text.trim()).catch((error) => {
    throw error instanceof InvalidToken
      ? providerUnavailable(`${provider.name}, userinfo: the signed reply ${error.message}`)
      : error;
  });
}

/** Undefined where there is no endpoint, or it refuses the token, as many do with one that is meant for an API. */
export async function fetchUserinfo(
  provider: Provider,
  tokens: TokenSet,
  sub: string,
  key?: DpopKey,
): Promise<Claims | undefined> {
  if (!provider.config.userinfo || !provider.known?.userinfo_endpoint) return undefined;
  const claims = await callProvider(
    provider,
    'userinfo',
    (configuration, dpop) => client.fetchUserInfo(configuration, tokens.accessToken, client.skipSubjectCheck, dpop),
    {
      auth: client.None(),
      dpopKey: tokens.type === 'DPoP' ? key : undefined,
      lenient: true,
      mend: (reply) => readClaims(provider, reply),
    },
  ).catch((error) => {
    if (!(error instanceof ProviderRefusal)) throw error;
    provider.telemetry.log.debug({ reason: reasonOf(error) }, 'userinfo is left out');
  });
  // OIDC Core §5.3.2. Checked here, since this is a verdict and not an unusable reply.
  if (claims && claims.sub !== sub) throw new InvalidToken('names another user than userinfo does');
  return claims ?? undefined;
}
