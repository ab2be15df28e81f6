import type { Exchange } from '../http/exchange.js';
import { isCrossSite } from '../http/fetch-metadata.js';
import { Refusal } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import { authorizationUrl } from '../oidc/browser-urls.js';
import { newDpopKeyFor } from '../oidc/dpop.js';
import { html } from '../pages/html.js';
import { sendOnward, sendPage } from '../pages/page.js';
import { SignIns } from '../sessions/sign-ins.js';
import type { Site } from '../sites/site.js';
import { chargeForRecord } from './charge-for-record.js';
import { startHandover } from './hand-over.js';
import { breakLoop } from './loop-breaker.js';
import { refusePrefetch } from './refuse-prefetch.js';
import { heldIn } from './replace-sessions.js';
import { returnToApp, tellParent } from './return-to-app.js';
import { loginUrlFor, type SignInRequest } from './sign-in-request.js';

/** Cookies that are set under another name or scheme would never reach the callback. */
function isOffPublicOrigin(exchange: Exchange): boolean {
  const { publicUrl } = exchange;
  const isPlain = publicUrl.scheme === 'https' && exchange.headers['x-forwarded-proto'] === 'http';
  return isPlain || exchange.askedHostname !== publicUrl.hostname;
}

function showChooser(exchange: Exchange, site: Site, request: SignInRequest): void {
  if (request.silent) throw new Refusal('bad_request', 'A silent sign-in cannot ask where to go; name a provider.');
  const links = request.providers.map(
    (provider) =>
      html`<a class="button second" href="${loginUrlFor(exchange.publicUrl, site, { ...request, providers: [provider] })}">${provider.config.label}</a>`,
  );
  sendPage(exchange, { title: 'Sign in', body: html`<p>Where is your account?</p>${links}` });
}

export async function startSignIn(exchange: Exchange, site: Site, request: SignInRequest): Promise<void> {
  const { mainUrl, cookies, signIns } = site;
  const { returnUrl, stepUp, hints, silent } = request;
  refusePrefetch(exchange);
  // Only once: behind a proxy that rewrites Host, we would never see ourselves arrive.
  if (!request.moved && isOffPublicOrigin(exchange))
    return exchange.reply.redirect(loginUrlFor(exchange.publicUrl, site, { ...request, moved: true }));
  const sessions = await cookies.all(exchange);
  if (request.reuse && sessions.some(({ provider }) => request.providers.includes(provider))) {
    return silent === 'frame' ? tellParent(exchange, site, true, returnUrl) : returnToApp(exchange, site, returnUrl);
  }
  // We must see the session that this sign-in is to replace, and another site's form comes with no cookie at all.
  if (exchange.method === 'POST' && isCrossSite(exchange))
    return exchange.reply.redirect(loginUrlFor(exchange.publicUrl, site, request));
  if (cookies.mayBeWithheld(exchange))
    return sendOnward(exchange, loginUrlFor(exchange.publicUrl, site, request), { script: undefined });

  if (!silent) breakLoop(exchange, cookies, sessions.length > 0);
  cookies.device?.clearSurplus(exchange);
  if (exchange.hostRole === 'shared') return startHandover(exchange, site, request, sessions.length > 0);
  const [provider, second] = request.providers;
  if (!provider || second) return showChooser(exchange, site, request);
  const { secret, state } = SignIns.newState();
  const secrets = {
    nonce: randomSecret(),
    verifier: randomSecret(),
    dpopKey: newDpopKeyFor(provider.config),
  };
  const redirectUri = mainUrl.url(provider.config.callbackPath);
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
  chargeForRecord(exchange, site.shared, bytes);
  exchange.reply.redirect(url);
}
