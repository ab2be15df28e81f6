import { hasHeaderProof, isFromOwnPage } from '../access/check-csrf.js';
import type { Exchange } from '../http/exchange.js';
import { isCrossSite, isNavigation } from '../http/fetch-metadata.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import type { CheckedUrl } from '../http/public-url.js';
import { isRefusal, Refusal } from '../http/refusal.js';
import { randomSecret, sameSecret } from '../http/secrets.js';
import { logoutUrl } from '../oidc/browser-urls.js';
import { html } from '../pages/html.js';
import { sendPage } from '../pages/page.js';
import { endSessions } from '../sessions/search-sessions.js';
import type { Session } from '../sessions/session.js';
import { providersIn } from '../sign-in/choose-provider.js';
import { forgetSignIns } from '../sign-in/loop-breaker.js';
import { refusePrefetch } from '../sign-in/refuse-prefetch.js';
import { findOverwritten, heldIn } from '../sign-in/replace-sessions.js';
import type { Site } from '../sites/site.js';

export const SIGNED_OUT_PATH = '/signout-callback-oidc';

const stateCookieOf = ({ cookies }: Site): string => `${cookies.writer.stem}_out`;

function isIntended(exchange: Exchange, { cookies }: Site, parameters: Parameters): boolean {
  const { publicUrl } = exchange;
  const { origin, 'sec-fetch-dest': destination } = exchange.headers;
  if (exchange.method === 'POST' && isFromOwnPage(exchange)) return true;
  if (origin !== undefined && !publicUrl.trusts(origin)) return false;
  if (hasHeaderProof(exchange, cookies) || cookies.isXsrfToken(exchange, parameters.get('__RequestVerificationToken')))
    return true;
  // An <img> in a user's post is same-origin too.
  const isEmbedded = destination !== undefined && destination !== 'empty' && destination !== 'document';
  return (
    exchange.method === 'GET' &&
    !isEmbedded &&
    ['same-origin', 'none'].includes(exchange.header('sec-fetch-site') ?? '')
  );
}

function askToConfirm(exchange: Exchange, parameters: Parameters, returnUrl: CheckedUrl): void {
  const { publicUrl } = exchange;
  const fields = Object.entries({ returnUrl, provider: parameters.get('provider'), sid: parameters.get('sid') });
  const body = html`<p>Do you want to sign out of ${publicUrl.host}?</p>
<form method="post" action="${publicUrl.path('/bff/logout')}">
${fields.flatMap(([name, value]) => (value ? html`<input type="hidden" name="${name}" value="${value}">` : []))}
<button class="button">Sign out</button>
</form>
<a class="button second" href="${publicUrl.home}">Stay signed in</a>`;
  sendPage(exchange, { title: 'Sign out?', body });
}

async function leaveThroughProvider(exchange: Exchange, site: Site, session: Session, returnUrl: CheckedUrl) {
  const { mainUrl, cookies, logoutStates } = site;
  const state = randomSecret(16);
  // A copy of a bound session's cookie gets no token, not even this one.
  const idToken = cookies.device?.admits(exchange, session) === false ? undefined : session.data.idToken;
  const url = await logoutUrl(session.provider, {
    publicUrl: mainUrl.href,
    returnUrl: mainUrl.url(SIGNED_OUT_PATH),
    state,
    idToken,
  });
  if (!url) return undefined;
  // The return URL waits in the store: as part of `state` it could outgrow what a provider or a cookie takes.
  // The session has ended, and the provider must hear of it whatever the store does now.
  if (returnUrl !== mainUrl.home) await logoutStates.leave(state, { returnUrl }).catch(() => {});
  // Cognito and Auth0's older endpoint hand no state back.
  if (!url.includes(state))
    exchange.reply.setCookie(cookies.writer.roundTrip(stateCookieOf(site), state, logoutStates.lifetime));
  return url;
}

async function signOut(exchange: Exchange, site: Site): Promise<void> {
  const { cookies, sessions } = site;
  const { publicUrl } = exchange;
  refusePrefetch(exchange);
  const parameters = await readParameters(exchange);
  const returnUrl = publicUrl.checkReturnUrl(parameters.returnUrl);
  const providers = providersIn(parameters, site);
  const all = await cookies.allEvenIfCopied(exchange, { fresh: true });
  const candidates = all.filter(({ provider }) => providers.includes(provider));
  const named = candidates.filter(({ data }) => sameSecret(parameters.get('sid'), data.logoutId));

  if (named.length === 0 && !isIntended(exchange, site, parameters)) {
    // From another site we cannot see the cookie, and must not pretend that there is no session.
    const mayHaveSession = candidates.length > 0 || isCrossSite(exchange);
    if (mayHaveSession) return askToConfirm(exchange, parameters, returnUrl);
    return exchange.reply.redirect(returnUrl);
  }

  const ending = named.length > 0 ? named : candidates;
  for (const session of ending) {
    await endSessions(sessions, { sessions: await findOverwritten(session, site), dormant: [] }, 'logout');
    await sessions.end(session, 'logout');
  }
  for (const { id } of heldIn(exchange, cookies))
    if (!all.some((session) => session.id === id)) await sessions.discard(id, 'logout');
  cookies.keepOnly(
    exchange,
    all.filter((session) => !ending.includes(session)),
  );
  forgetSignIns(exchange, cookies);
  const [newest] = ending;
  exchange.record.sub = newest?.data.sub;
  // A redirect keeps the click's same-origin look, which another site's link to the confirmation page must not earn.
  const next = site.actsOnArrival(returnUrl) && isNavigation(exchange) ? publicUrl.home : returnUrl;
  exchange.reply.redirect((newest && (await leaveThroughProvider(exchange, site, newest, next))) ?? next);
}

export function logout(exchange: Exchange, site: Site): Promise<void> {
  return signOut(exchange, site).catch((error) => {
    if (!isRefusal(error, 'store_unavailable')) throw error;
    throw new Refusal(
      error.code,
      'You are not signed out: the session store does not answer just now. Try again shortly.',
      error.extras,
    );
  });
}

/** Where the provider sends the browser back to. Without a valid state, that is the start page. */
export async function signedOut(exchange: Exchange, site: Site): Promise<void> {
  const { mainUrl, cookies, logoutStates } = site;
  const cookie = exchange.cookie(stateCookieOf(site));
  if (cookie) exchange.reply.setCookie(cookies.writer.roundTrip(stateCookieOf(site), '', 0));
  const state = (await readParameters(exchange)).get('state') ?? cookie;
  const kept = state ? await logoutStates.read(state).catch(() => undefined) : undefined;
  exchange.reply.redirect(kept?.returnUrl ?? mainUrl.home);
}
