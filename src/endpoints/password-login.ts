import { checkCsrf } from '../access/check-csrf.js';
import type { Exchange } from '../http/exchange.js';
import { isNavigation } from '../http/fetch-metadata.js';
import { readParameters } from '../http/parameters.js';
import { networkOf } from '../http/rate-limit.js';
import { Refusal } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import { newDpopKeyFor } from '../oidc/dpop.js';
import { ProviderRefusal } from '../oidc/provider-errors.js';
import { requestTokens } from '../oidc/request-tokens.js';
import { providersIn } from '../sign-in/choose-provider.js';
import { auditRefusedSignIn, finishSignIn } from '../sign-in/finish-sign-in.js';
import { heldIn } from '../sign-in/replace-sessions.js';
import { returnToApp } from '../sign-in/return-to-app.js';
import type { Site } from '../sites/site.js';
import { signInResourceOf } from '../tokens/token-request.js';
import { describeUser } from './describe-user.js';

export async function passwordLogin(exchange: Exchange, site: Site): Promise<void> {
  checkCsrf(exchange, 'pages', site.cookies);
  if (new URLSearchParams(exchange.query).has('password')) {
    throw new Refusal('bad_request', 'Send the password in the body: URLs end up in logs.');
  }
  const parameters = await readParameters(exchange);
  const returnUrl = exchange.publicUrl.checkReturnUrl(parameters.returnUrl);
  const [provider, second] = providersIn(parameters, site).filter(({ config }) => config.allowInsecurePasswordGrant);
  const [username, password] = [parameters.get('username'), parameters.get('password')];
  if (!provider || second)
    throw new Refusal('bad_request', 'provider must name one that has allowInsecurePasswordGrant.');
  if (!username || !password)
    throw new Refusal('bad_request', 'This needs username and password, as a form or as JSON.');

  const network = networkOf(exchange.peer.client);
  site.shared.passwordLimits.perAddress.take(network);
  // Per address too, or anyone could lock a user out.
  site.shared.passwordLimits.perUser.take(digest(`${network} ${username.trim().toLowerCase()}`));
  const attempt = {
    demand: {},
    replaces: heldIn(exchange, site.cookies),
    startedAt: Date.now(),
    dpopKey: newDpopKeyFor(provider.config),
  };
  try {
    const scope = provider.scopes(await provider.metadata()).join(' ');
    const audience = provider.config.authorizeParams.audience?.[0];
    const grant = { username, password, scope, audience, resource: signInResourceOf(provider) };
    const tokens = await requestTokens(provider, 'password', grant, { dpopKey: attempt.dpopKey });
    const session = await finishSignIn(exchange, site, provider, tokens, attempt);
    if (isNavigation(exchange)) returnToApp(exchange, site, returnUrl);
    else exchange.reply.json(describeUser(session, exchange.publicUrl));
  } catch (error) {
    auditRefusedSignIn(exchange, site, provider, error);
    const isWrong = error instanceof ProviderRefusal && error.error === 'invalid_grant';
    throw isWrong ? new Refusal('unauthenticated', 'The user name or the password is wrong.') : error;
  }
}
