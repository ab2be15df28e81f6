import type { Exchange } from '../http/exchange.js';
import type { HeaderList } from '../http/header-list.js';
import type { CheckedUrl } from '../http/public-url.js';
import { createNonce } from '../http/secrets.js';
import { Html, html } from './html.js';

const STYLE = new Html(`
:root { color-scheme: light dark; --page: #f4f2ee; --card: #fff; --text: #1f2328; --quiet: #5a6069; --line: #d9d5cd; --accent: #1f5f5b; --on-accent: #fff; }
@media (prefers-color-scheme: dark) {
  :root { --page: #15181b; --card: #1f2327; --text: #e9eaec; --quiet: #a3aab2; --line: #3a4047; --accent: #74cfc4; --on-accent: #0d2422; }
}
* { box-sizing: border-box; }
body { margin: 0; min-height: 100vh; display: grid; place-items: center; padding: 1rem; background: var(--page); color: var(--text); font: 1rem/1.55 system-ui, sans-serif; }
main { width: 100%; max-width: 30rem; padding: clamp(1.25rem, 6vw, 2rem); background: var(--card); border: 1px solid var(--line); border-radius: .75rem; overflow-wrap: anywhere; }
header { display: flex; align-items: center; gap: .6rem; margin-bottom: 1.25rem; color: var(--quiet); font-weight: 600; }
header img { max-width: 12rem; height: 2rem; object-fit: contain; }
h1 { margin: 0 0 .75rem; font-size: 1.4rem; line-height: 1.25; }
p { margin: .75rem 0 1.25rem; }
code { display: block; max-height: 9rem; margin-bottom: 1.25rem; padding: .6rem .75rem; overflow-y: auto; border-radius: .5rem; background: var(--page); font-size: .85rem; word-break: break-all; }
small { display: block; margin-top: 1.25rem; color: var(--quiet); }
a { color: var(--accent); }
.button { display: block; width: 100%; margin-top: .75rem; padding: .7rem 1rem; border: 1px solid var(--accent); border-radius: .5rem; background: var(--accent); color: var(--on-accent); font: inherit; font-weight: 600; text-align: center; text-decoration: none; cursor: pointer; }
.button.second { background: none; color: var(--accent); }
:focus-visible { outline: 3px solid var(--accent); outline-offset: 2px; }
.passing { animation: appear .3s 1s backwards; }
@keyframes appear { from { opacity: 0; } }
`);

export interface Page {
  readonly title: string;
  readonly body: Html;
  readonly status?: number;
  /** The page moves on by itself, which makes the next request a same-origin one. */
  readonly moveTo?: CheckedUrl;
  /** Fixed code; whatever it needs to know stands in the body. */
  readonly script?: Html;
  readonly frameAncestors?: string;
  readonly headers?: HeaderList;
}

/** The sources from which a logo, or a stylesheet's images and fonts, may come. */
const sourcesOf = (...urls: (string | undefined)[]): string =>
  [
    ...new Set([
      'data:',
      ...urls.flatMap((url) => (!url || url.startsWith('data:') ? [] : (URL.parse(url)?.origin ?? "'self'"))),
    ]),
  ].join(' ');

/** Sends one of the gateway's own pages. They load nothing but what `pages` names. */
export function sendPage(exchange: Exchange, page: Page): void {
  const { title, body, status = 200, moveTo, script, frameAncestors = "'none'", headers = [] } = page;
  const { name, logoUrl, stylesheetUrl } = exchange.reply.site.pageStyle;
  const nonce = createNonce();
  const fonts = stylesheetUrl ? ` font-src ${sourcesOf(stylesheetUrl)};` : '';
  const policy = `default-src 'none'; style-src 'nonce-${nonce}'; script-src 'nonce-${nonce}'; img-src ${sourcesOf(logoUrl, stylesheetUrl)};${fonts} base-uri 'none'; frame-ancestors ${frameAncestors}`;
  const { text } = html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
${moveTo && html`<meta http-equiv="refresh" content="0;url=${moveTo}">`}
<title>${title}${name && ` · ${name}`}</title>
<link rel="icon" href="data:,">
<style nonce="${nonce}">${STYLE}</style>
${stylesheetUrl && html`<link rel="stylesheet" nonce="${nonce}" href="${stylesheetUrl}">`}
<main${moveTo && html` class="passing"`}>
${(name || logoUrl) && html`<header>${logoUrl && html`<img src="${logoUrl}" alt="">`}${name}</header>`}
<h1>${title}</h1>
${body}
</main>
${script && html`<script nonce="${nonce}">${script}</script>`}
</html>
`;
  exchange.reply.send(
    status,
    [
      ...['content-type', 'text/html; charset=utf-8', 'cache-control', 'no-store', 'content-security-policy', policy],
      // The URL may hold a code. A form still needs its Origin header, which "no-referrer" would blank.
      ...['referrer-policy', 'strict-origin', ...headers],
    ],
    text,
  );
}

/** The server never sees a fragment, and going to the same URL with one would load nothing. */
const KEEP_FRAGMENT = html`
const hash = location.href.replace(/^[^#]*/, '');
const next = document.querySelector('a').href;
if (hash && !next.includes('#')) {
  history.replaceState(null, '', location.search ? '?' : '?moved');
  location.replace(next + hash);
}`;

/** A Strict cookie is not sent on the way in from another site, but it is on the step from this page. */
export function sendOnward(exchange: Exchange, url: CheckedUrl, more: Partial<Page> = {}): void {
  const body = html`<a class="button" href="${url}">Continue</a>`;
  sendPage(exchange, { title: 'One moment…', body, moveTo: url, script: KEEP_FRAGMENT, ...more });
}
