import { queryFor } from '../access/step-up.js';
import type { Exchange } from '../http/exchange.js';
import { isCrossSite } from '../http/fetch-metadata.js';
import type { CheckedUrl } from '../http/public-url.js';
import { networkOf } from '../http/rate-limit.js';
import { Refusal } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import { authorizationUrl } from '../oidc/browser-urls.js';
import { newDpopKeyFor } from '../oidc/dpop.js';
import type { Provider } from '../oidc/provider.js';
import { html } from '../pages/html.js';
import { sendOnward, sendPage } from '../pages/page.js';
import { type SignIn, SignIns } from '../sessions/sign-ins.js';
import type { Site } from '../sites/site.js';
import { breakLoop } from './loop-breaker.js';
import { refusePrefetch } from './refuse-prefetch.js';
import { heldIn } from './replace-sessions.js';
import { returnToApp, tellParent } from './return-to-app.js';

export interface SignInRequest {
  /** With more than one, the user chooses. */
  readonly providers: readonly Provider[];
  readonly returnUrl: CheckedUrl;
  readonly stepUp: StepUpRequest;
  readonly hints: Readonly<Record<string, string | undefined>>;
  readonly silent?: SignIn['silent'];
  /** A session that the browser has by now will do. A new one would cut the streams of every other tab. */
  readonly reuse?: boolean;
  /** We have already sent this request to the public origin once. */
  readonly moved?: boolean;
}

const BYTES_PER_REQUEST = 1024;

function loginUrlFor({ publicUrl, providers }: Site, request: SignInRequest): CheckedUrl {
  return publicUrl.url(request.silent === 'frame' ? '/bff/silent-login' : '/bff/login', {
    provider:
      request.providers.length < providers.size ? request.providers.map(({ name }) => name).join(',') : undefined,
    ...request.hints,
    ...queryFor(request.stepUp),
    returnUrl: request.returnUrl,
    reuse: request.reuse ? '1' : undefined,
    moved: request.moved ? '1' : undefined,
  });
}

/** Cookies that are set under another name or scheme would never reach the callback. */
function isOffPublicOrigin(exchange: Exchange, { publicUrl }: Site): boolean {
  const isPlain = publicUrl.scheme === 'https' && exchange.headers['x-forwarded-proto'] === 'http';
  return isPlain || exchange.askedHostname !== publicUrl.hostname;
}

function showChooser(exchange: Exchange, site: Site, request: SignInRequest): void {
  if (request.silent) throw new Refusal('bad_request', 'A silent sign-in cannot ask where to go; name a provider.');
  const links = request.providers.map(
    (provider) =>
      html`<a class="button second" href="${loginUrlFor(site, { ...request, providers: [provider] })}">${provider.config.label}</a>`,
  );
  sendPage(exchange, { title: 'Sign in', body: html`<p>Where is your account?</p>${links}` });
}

export async function startSignIn(exchange: Exchange, site: Site, request: SignInRequest): Promise<void> {
  const { publicUrl, cookies, signIns } = site;
  const { returnUrl, stepUp, hints, silent } = request;
  refusePrefetch(exchange);
  // Only once: behind a proxy that rewrites Host, we would never see ourselves arrive.
  if (!request.moved && isOffPublicOrigin(exchange, site))
    return exchange.reply.redirect(loginUrlFor(site, { ...request, moved: true }));
  const sessions = await cookies.all(exchange);
  if (request.reuse && sessions.some(({ provider }) => request.providers.includes(provider))) {
    return silent === 'frame' ? tellParent(exchange, site, true, returnUrl) : returnToApp(exchange, site, returnUrl);
  }
  const [provider, second] = request.providers;
  if (!provider || second) return showChooser(exchange, site, request);
  // We must see the session that this sign-in is to replace, and another site's form comes with no cookie at all.
  if (exchange.method === 'POST' && isCrossSite(exchange, publicUrl.hostname))
    return exchange.reply.redirect(loginUrlFor(site, request));
  if (cookies.mayBeWithheld(exchange)) return sendOnward(exchange, loginUrlFor(site, request), { script: undefined });

  if (!silent) breakLoop(exchange, cookies, sessions.length > 0);
  const { secret, state } = SignIns.newState();
  const secrets = {
    nonce: randomSecret(),
    verifier: randomSecret(),
    dpopKey: newDpopKeyFor(provider.config),
  };
  const redirectUri = publicUrl.url(provider.config.callbackPath);
  const url = await authorizationUrl(provider, { ...secrets, redirectUri, state, stepUp, hints });
  const bytes = await signIns.save(exchange, secret, {
    ...secrets,
    provider: provider.name,
    returnUrl,
    demand: stepUp,
    silent,
    replaces: heldIn(exchange, cookies),
    startedAt: Date.now(),
  });
  // Anyone can make the record large, and the limit is there to bound the store.
  site.rateLimit.count(networkOf(exchange.peer.client), Math.floor(bytes / BYTES_PER_REQUEST));
  exchange.reply.redirect(url);
}
