import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import { startSignIn } from '../sign-in/start-sign-in.js';
import type { Services } from '../sites/site.js';
import { readWish } from './login.js';

/** OIDC Core §4. The request only says where to start: an ordinary sign-in follows. */
export async function portalLogin(exchange: Exchange, services: Services): Promise<void> {
  const parameters = await readParameters(exchange);
  const { providers, hints } = readWish(parameters, services);
  const returnUrl = services.publicUrl.checkReturnUrl(parameters.get('target_link_uri'));
  const iss = parameters.get('iss') ?? '';
  const named = providers.filter((provider) => provider.isNamed(iss));
  if (named.length === 0) throw new Refusal('bad_request', 'iss must be the issuer of a configured provider.');
  return startSignIn(exchange, services, {
    providers: named,
    returnUrl,
    demand: {},
    hints: { login_hint: hints.login_hint },
  });
}
