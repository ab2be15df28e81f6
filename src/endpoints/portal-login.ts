import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import { startSignIn } from '../sign-in/start-sign-in.js';
import type { Site } from '../sites/site.js';
import { readSignInRequest } from './login.js';

/** OIDC Core §4. The request only says where to start: an ordinary sign-in follows. */
export async function portalLogin(exchange: Exchange, site: Site): Promise<void> {
  const parameters = await readParameters(exchange);
  const { providers, hints } = readSignInRequest(exchange, parameters, site);
  const returnUrl = exchange.publicUrl.checkReturnUrl(parameters.get('target_link_uri'));
  const iss = parameters.get('iss');
  // Some portals send no `iss`, and with one provider none is needed.
  const named = providers.filter((provider) => (iss ? provider.isNamed(iss) : providers.length === 1));
  if (named.length === 0) throw new Refusal('bad_request', 'iss must be the issuer of a configured provider.');
  return startSignIn(exchange, site, {
    providers: named,
    returnUrl,
    stepUp: {},
    hints: { login_hint: hints.login_hint },
  });
}
