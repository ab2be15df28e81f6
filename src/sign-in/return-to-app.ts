import type { Exchange } from '../http/exchange.js';
import { isRelayed } from '../http/fetch-metadata.js';
import type { CheckedUrl } from '../http/public-url.js';
import { type Html, html } from '../pages/html.js';
import { sendOnward, sendPage } from '../pages/page.js';
import type { Site } from '../sites/site.js';

/** Sends the browser on after a sign-in, in such a way that its next request carries the session. */
export function returnToApp(exchange: Exchange, site: Site, url: CheckedUrl, title = 'You are signed in'): void {
  if (site.actsOnArrival(url)) {
    // Any site can start a sign-in, so going on unasked would let it make a call that looks like our own page's.
    const body = html`<p>The link that you followed leads on to this address. Go there only if you meant to.</p>
<code>${url}</code>
<a class="button" href="${url}">Continue</a>
<a class="button second" href="${exchange.publicUrl.home}">Go to the start page</a>`;
    sendPage(exchange, { title, body });
    return;
  }
  // Through a service worker Firefox says `same-origin`, and withholds a Strict cookie all the same.
  const fetchSite = isRelayed(exchange) ? undefined : exchange.headers['sec-fetch-site'];
  const isOwnSite = fetchSite === 'same-origin' || fetchSite === 'same-site' || exchange.method === 'POST';
  if (site.config.session.sameSite === 'lax' || isOwnSite) exchange.reply.redirect(url);
  else sendOnward(exchange, url, { script: undefined });
}

const postToParent = (isLoggedIn: boolean): Html => html`
const { origins, next } = document.querySelector('p').dataset;
const message = { source: "bff-silent-login", isLoggedIn: ${String(isLoggedIn)} };
if (parent === window) location.replace(next);
else for (const origin of origins.split(' ')) parent.postMessage(message, origin);`;

/** The end of a silent sign-in in a frame. */
export function tellParent(exchange: Exchange, site: Site, isLoggedIn: boolean, returnUrl: CheckedUrl): void {
  const { origin, allowedOrigins, home } = exchange.publicUrl;
  const origins = [origin, ...allowedOrigins].join(' ');
  const next = site.actsOnArrival(returnUrl) ? home : returnUrl;
  sendPage(exchange, {
    title: isLoggedIn ? 'You are signed in' : 'You are not signed in',
    body: html`<p data-origins="${origins}" data-next="${next}"></p>`,
    script: postToParent(isLoggedIn),
    frameAncestors: origins,
  });
}
