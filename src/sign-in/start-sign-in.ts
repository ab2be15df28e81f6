import { queryFor } from '../access/step-up.js';
import type { Exchange } from '../http/exchange.js';
import { isCrossSite } from '../http/fetch-metadata.js';
import type { CheckedUrl } from '../http/public-url.js';
import { networkOf } from '../http/rate-limit.js';
import { type Demand, Refusal } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import { authorizationUrl } from '../oidc/browser-urls.js';
import { newDpopKeyFor } from '../oidc/dpop.js';
import type { Provider } from '../oidc/provider.js';
import { html } from '../pages/html.js';
import { sendOnward, sendPage } from '../pages/page.js';
import { type SignIn, SignIns } from '../sessions/sign-ins.js';
import type { Services } from '../sites/site.js';
import { breakLoop } from './loop-breaker.js';
import { refusePrefetch } from './refuse-prefetch.js';
import { heldIn } from './replace-sessions.js';
import { land, tellParent } from './return-to-app.js';

export interface SignInWish {
  /** With more than one, the user chooses. */
  readonly providers: readonly Provider[];
  readonly returnUrl: CheckedUrl;
  readonly demand: Demand;
  readonly hints: Readonly<Record<string, string | undefined>>;
  readonly silent?: SignIn['silent'];
  /** A session that the browser has by now will do. A new one would cut the streams of every other tab. */
  readonly reuse?: boolean;
  /** We have already sent this request to the public origin once. */
  readonly moved?: boolean;
}

const BYTES_PER_REQUEST = 1024;

function loginUrlFor({ publicUrl, providers }: Services, wish: SignInWish): CheckedUrl {
  return publicUrl.url(wish.silent === 'frame' ? '/bff/silent-login' : '/bff/login', {
    provider: wish.providers.length < providers.size ? wish.providers.map(({ name }) => name).join(',') : undefined,
    ...wish.hints,
    ...queryFor(wish.demand),
    returnUrl: wish.returnUrl,
    reuse: wish.reuse ? '1' : undefined,
    moved: wish.moved ? '1' : undefined,
  });
}

/** Cookies that are set under another name or scheme would never reach the callback. */
function isOffPublicOrigin(exchange: Exchange, { publicUrl }: Services): boolean {
  const isPlain = publicUrl.scheme === 'https' && exchange.headers['x-forwarded-proto'] === 'http';
  return isPlain || exchange.askedHostname !== publicUrl.hostname;
}

function showChooser(exchange: Exchange, services: Services, wish: SignInWish): void {
  if (wish.silent) throw new Refusal('bad_request', 'A silent sign-in cannot ask where to go; name a provider.');
  const links = wish.providers.map(
    (provider) =>
      html`<a class="button second" href="${loginUrlFor(services, { ...wish, providers: [provider] })}">${provider.config.label}</a>`,
  );
  sendPage(exchange, { title: 'Sign in', body: html`<p>Where is your account?</p>${links}` });
}

export async function startSignIn(exchange: Exchange, services: Services, wish: SignInWish): Promise<void> {
  const { publicUrl, cookies, signIns } = services;
  const { returnUrl, demand, hints, silent } = wish;
  refusePrefetch(exchange);
  // Only once: behind a proxy that rewrites Host, we would never see ourselves arrive.
  if (!wish.moved && isOffPublicOrigin(exchange, services))
    return exchange.redirect(loginUrlFor(services, { ...wish, moved: true }));
  const sessions = await cookies.all(exchange);
  if (wish.reuse && sessions.some(({ provider }) => wish.providers.includes(provider))) {
    return silent === 'frame' ? tellParent(exchange, services, true, returnUrl) : land(exchange, services, returnUrl);
  }
  const [provider, second] = wish.providers;
  if (!provider || second) return showChooser(exchange, services, wish);
  // We must see the session that this sign-in is to replace, and another site's form comes with no cookie at all.
  if (exchange.method === 'POST' && isCrossSite(exchange, publicUrl.hostname))
    return exchange.redirect(loginUrlFor(services, wish));
  if (cookies.mayBeWithheld(exchange)) return sendOnward(exchange, loginUrlFor(services, wish), { script: undefined });

  if (!silent) breakLoop(exchange, cookies, sessions.length > 0);
  const { secret, state } = SignIns.newState();
  const secrets = {
    nonce: randomSecret(),
    verifier: randomSecret(),
    dpopKey: newDpopKeyFor(provider.config),
  };
  const redirectUri = publicUrl.url(provider.config.callbackPath);
  const url = await authorizationUrl(provider, { ...secrets, redirectUri, state, demand, hints });
  const bytes = await signIns.save(exchange, secret, {
    ...secrets,
    provider: provider.name,
    returnUrl,
    demand,
    silent,
    replaces: heldIn(exchange, cookies),
    startedAt: Date.now(),
  });
  // Anyone can make the record large, and the limit is there to bound the store.
  services.rateLimit.count(networkOf(exchange.peer.client), Math.floor(bytes / BYTES_PER_REQUEST));
  exchange.redirect(url);
}
