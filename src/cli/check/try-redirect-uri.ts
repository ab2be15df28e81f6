import { isRefusal, reasonOf } from '../../http/refusal.js';
import { randomSecret } from '../../http/secrets.js';
import { authorizationUrl } from '../../oidc/browser-urls.js';
import { newDpopKeyFor } from '../../oidc/dpop.js';
import type { Provider } from '../../oidc/provider.js';
import { ProviderRefusal } from '../../oidc/provider-errors.js';
import { type Finding, failed, ok, unknown } from './finding.js';

/** Providers say it in prose. An error page may also just repeat the request, which this must not match. */
const COMPLAINT =
  /(invalid|unknown|unregistered)[\w :'"]{0,14}redirect|(redirect[_ ]?(ur[il])?|callback url)[^<&=]{0,120}?(mismatch|not match|not (valid|registered)|invalid|must be)/i;
const NOT_SIGNED_IN = /^(login|interaction|consent|account_selection)_required$/;
const LONGEST_QUOTE = 300;

/** Starts a sign-in that may show no page. Only to a URI that it knows does a provider send the answer. */
export async function tryRedirectUri(
  provider: Provider,
  redirectUri: string,
  ofClient: Promise<Finding>,
): Promise<Finding> {
  const register = `Register exactly ${redirectUri} for the client ${provider.config.clientId}, or correct publicUrl.`;
  const unregistered = failed('The provider does not know the redirect URI.', register);
  const refused = (words: string): Finding =>
    failed(
      `The provider refuses the sign-in request: ${words.slice(0, LONGEST_QUOTE)}`,
      `Compare providers.${provider.name}.scopes, authorizeParams and ${redirectUri} with the client's registration.`,
    );
  try {
    const url = await authorizationUrl(provider, {
      redirectUri,
      state: randomSecret(),
      nonce: randomSecret(),
      verifier: randomSecret(),
      stepUp: {},
      hints: { prompt: 'none' },
      dpopKey: newDpopKeyFor(provider.config),
    });
    const { status, headers, text } = await provider.transport.send(url);
    const next = URL.parse(String(headers.location ?? ''), url);
    const error = next?.searchParams.get('error');
    if (next && next.origin + next.pathname === redirectUri) {
      if (!error || NOT_SIGNED_IN.test(error)) return ok(`It knows the redirect URI ${redirectUri}.`);
      return refused(`${error} ${next.searchParams.get('error_description') ?? ''}`);
    }
    if (COMPLAINT.test(status >= 400 ? text : (error ?? ''))) return unregistered;
    return unknown(`The provider does not reveal whether it knows the redirect URI (it answered ${status}).`, register);
  } catch (error) {
    const reason = reasonOf(error);
    if (isRefusal(error, 'sign_in_failed')) return COMPLAINT.test(reason) ? unregistered : refused(reason);
    // With wrong credentials, a refusal says nothing about PAR.
    if (error instanceof ProviderRefusal && (await ofClient).verdict !== 'failed') {
      return failed(
        `The provider refuses the client at its PAR endpoint, so nobody can sign in: ${reason}`,
        `Check the client's credentials. If it may not push its requests, set providers.${provider.name}.par to false.`,
      );
    }
    return unknown(`The redirect URI could not be tried: ${reason}`, register);
  }
}
