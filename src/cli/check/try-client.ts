import type { ProviderConfig } from '../../config/resolve/resolve-provider.js';
import { reasonOf } from '../../http/refusal.js';
import { randomSecret } from '../../http/secrets.js';
import { authFormsOf } from '../../oidc/client-auth.js';
import type { Metadata } from '../../oidc/discover.js';
import { newDpopKeyFor } from '../../oidc/dpop.js';
import { Provider } from '../../oidc/provider.js';
import { ProviderRefusal } from '../../oidc/provider-errors.js';
import { requestTokens } from '../../oidc/request-tokens.js';
import { type Finding, failed, ok, unknown } from './finding.js';

/** RFC 6749 §5.2 has the first; Keycloak and Glewlwyd say the second, and Auth0 the third. */
const CLIENT_ERRORS = ['invalid_client', 'unauthorized_client', 'access_denied'];
const WITH_SECRET = ['post', 'basic', 'basic-unescaped'] as const;

const refusesClient = (answer: unknown): answer is ProviderRefusal =>
  answer instanceof ProviderRefusal && CLIENT_ERRORS.includes(answer.error);
const refusesOnlyCode = (answer: unknown): boolean => answer instanceof ProviderRefusal && !refusesClient(answer);

/** Redeems a made-up code: no token is issued, and the refusal tells whether client authentication passed. */
export async function tryClient(provider: Provider, metadata: Metadata, redirectUri: string): Promise<Finding> {
  const { config } = provider;
  const key = `providers.${provider.name}`;
  function redeem(changes: Partial<ProviderConfig> = {}): Promise<unknown> {
    // Its endpoints have passed discovery already.
    const variant = new Provider({ ...config, ...changes }, true, provider.telemetry);
    variant.known = metadata;
    variant.transport.sendsPublicHost = provider.transport.sendsPublicHost;
    const grant = { code: randomSecret(), redirect_uri: redirectUri, code_verifier: randomSecret() };
    const dpopKey = newDpopKeyFor(config);
    return requestTokens(variant, 'authorization_code', grant, { dpopKey }).catch((error) => error);
  }

  const method = WITH_SECRET.find((one) => one === authFormsOf(config, metadata)[0]);
  const proof = method ? 'secret' : config.clientAssertionFile ? 'assertion' : 'key';
  const answer = await redeem();
  if (refusesOnlyCode(answer)) {
    // Some providers look at the code first, and then a wrong secret gets the same answer.
    const wrong = {
      clientAuth: method && config.clientAuth,
      clientAssertionFile: undefined,
      clientSecret: randomSecret(),
    };
    return refusesClient(await redeem(wrong))
      ? ok(`It accepts the client's ${proof}.`)
      : unknown(`The provider does not reveal whether it accepts the client's ${proof}.`, 'Sign in once to see.');
  }
  if (!refusesClient(answer)) {
    return failed(`The token endpoint does not work: ${reasonOf(answer)}`, 'The gateway must reach that URL too.');
  }

  const text = `The provider refuses the client's ${proof}: ${reasonOf(answer)}`;
  if (config.clientAssertionFile) {
    return failed(text, `Check ${key}.clientId, and that the provider trusts the assertion's issuer and subject.`);
  }
  if (!method)
    return failed(text, `Check ${key}.clientId and keyId, and that the provider has this key's public part.`);
  for (const other of WITH_SECRET.filter((one) => one !== method)) {
    if (!refusesOnlyCode(await redeem({ clientAuth: other }))) continue;
    if (!refusesClient(await redeem({ clientAuth: other, clientSecret: randomSecret() }))) continue;
    return failed(text, `It takes the same secret in another way. Set ${key}.clientAuth to ${other}.`);
  }
  const also = answer.error === 'invalid_client' ? '' : ' Some providers say this of an unregistered redirect URI too.';
  return failed(
    text,
    `Copy ${key}.clientId and clientSecret anew from the provider. The client must be a confidential one, with the authorization code flow.${also}`,
  );
}
