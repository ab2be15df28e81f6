import * as client from 'openid-client';
import { waitAtMost } from '../http/deadline.js';
import { parseJsonObject } from '../http/json.js';
import type { CheckedUrl } from '../http/public-url.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import { withoutEndSlash } from '../http/url-parts.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import { callProvider } from './call-provider.js';
import { claimsParameter } from './claims-request.js';
import { nameAlgorithm, signingKeyOf } from './client-auth.js';
import type { DpopKey } from './dpop.js';
import type { Provider } from './provider.js';
import { ProviderRefusal } from './provider-errors.js';

interface AuthorizationRequest {
  readonly redirectUri: string;
  readonly state: string;
  readonly nonce: string;
  readonly verifier: string;
  readonly stepUp: StepUpRequest;
  /** `prompt`, `login_hint` and `ui_locales`. */
  readonly hints: Readonly<Record<string, string | undefined>>;
  readonly dpopKey?: DpopKey;
}

/** With a longer `id_token_hint`, the provider's own web server refuses the logout URL. */
const LONGEST_HINT = 6000;
const DISCOVERY_WAIT = 1000;

/** OIDC Core §11: a refresh token may hang on a configured `consent`, so a caller's own prompt must not displace it. */
function promptOf(configured: string | null, asked: string | undefined): string | undefined {
  const keepsConsent = asked && configured?.split(' ').includes('consent') && !/\b(none|consent)\b/.test(asked);
  return keepsConsent ? `${asked} consent` : asked;
}

/** The gateway sees a refusal only for a pushed request. Its parameters are partly the caller's, so the fault may be too. */
function explainPushRefusal(error: unknown): never {
  if (!(error instanceof ProviderRefusal)) throw error;
  const reason = `${reasonOf(error)} (if this client may not push its requests, set par: false)`;
  // Keycloak calls wrong credentials `invalid_request`, and only its status tells.
  throw error.error === 'invalid_client' || reason.includes(': answered 401 ')
    ? error
    : new Refusal('sign_in_failed', `The identity provider refused to start this sign-in (${error.error}).`, {
        reason,
      });
}

export async function authorizationUrl(provider: Provider, request: AuthorizationRequest): Promise<CheckedUrl> {
  const { config, files } = provider;
  const metadata = await provider.metadata();
  const parameters = new URLSearchParams();
  for (const [name, values] of Object.entries(config.authorizeParams)) {
    for (const value of values) parameters.append(name, value);
  }
  const ours = {
    ...request.hints,
    prompt: promptOf(parameters.get('prompt'), request.hints.prompt),
    acr_values: request.stepUp.acrValues?.join(' '),
    max_age: request.stepUp.maxAge?.toString(),
    claims: claimsParameter(config, parseJsonObject(parameters.get('claims') ?? ''), request.stepUp.claims),
    redirect_uri: request.redirectUri,
    scope: provider.scopes(metadata).join(' '),
    state: request.state,
    nonce: config.protocol === 'oauth2' ? undefined : request.nonce,
    code_challenge: digest(request.verifier),
    code_challenge_method: 'S256',
  };
  for (const [name, value] of Object.entries(ours)) if (value) parameters.set(name, value);

  async function build(configuration: client.Configuration, dpop: client.DPoPOptions): Promise<URL> {
    const pushed = config.par && metadata.pushed_authorization_request_endpoint;
    if (dpop.DPoP) parameters.set('dpop_jkt', await dpop.DPoP.calculateThumbprint());
    let sent = parameters;
    if (config.signedRequests) {
      const offered = metadata.request_object_signing_alg_values_supported;
      const key = await signingKeyOf(files.privateKey ?? '', config.keyId, offered);
      const named: client.ModifyAssertionOptions = {
        [client.modifyAssertion]: (header) => nameAlgorithm(header, offered),
      };
      sent = (await client.buildAuthorizationUrlWithJAR(configuration, parameters, key, named)).searchParams;
      // OIDC Core §6.1 wants these two outside as well; RFC 9126 §3 forbids that in a pushed request.
      if (!pushed) {
        sent.set('response_type', 'code');
        sent.set('scope', ours.scope);
      }
    }
    return pushed
      ? client.buildAuthorizationUrlWithPAR(configuration, sent, dpop)
      : client.buildAuthorizationUrl(configuration, sent);
  }
  const options = { dpopKey: request.dpopKey, endpoint: metadata.pushed_authorization_request_endpoint };
  return (await callProvider(provider, 'authorization request', build, options).catch(explainPushRefusal))
    .href as CheckedUrl;
}

interface LogoutRequest {
  readonly publicUrl: string;
  /** The registered post-logout URL. */
  readonly returnUrl: string;
  readonly state: string;
  readonly idToken?: string;
}

/** Undefined when there is nothing to visit, or when the provider is down and has not told us where. */
export async function logoutUrl(provider: Provider, request: LogoutRequest): Promise<CheckedUrl | undefined> {
  const { clientId, logoutUrl: configured, fallbackLogoutUrl } = provider.config;
  if (configured === 'off') return undefined;
  await waitAtMost(provider.metadata(), DISCOVERY_WAIT);
  const endpoint = provider.known?.end_session_endpoint;
  const { returnUrl, state, publicUrl } = request;
  const idToken = request.idToken && request.idToken.length <= LONGEST_HINT ? request.idToken : '';
  const template = configured ?? (endpoint ? undefined : fallbackLogoutUrl);
  if (template) {
    const values: Record<string, string> = {
      ...{ clientId, returnUrl, state, idToken, publicUrl },
      issuer: withoutEndSlash(provider.issuer),
      endSessionEndpoint: endpoint ?? '',
    };
    const filled = template.replace(/\{(\w+)\}/g, (_, name: string, offset: number) =>
      offset === 0 ? (values[name] ?? '') : encodeURIComponent(values[name] ?? ''),
    );
    return URL.parse(filled)?.href as CheckedUrl | undefined;
  }
  if (!endpoint) return undefined;
  // OIDC RP-Initiated Logout §2
  const url = new URL(endpoint);
  const parameters = { client_id: clientId, post_logout_redirect_uri: returnUrl, state, id_token_hint: idToken };
  for (const [name, value] of Object.entries(parameters)) if (value) url.searchParams.set(name, value);
  return url.href as CheckedUrl;
}
