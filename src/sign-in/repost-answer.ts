import type { Exchange } from '../http/exchange.js';
import type { Parameters } from '../http/parameters.js';
import { html } from '../pages/html.js';
import { sendPage } from '../pages/page.js';

const FIELDS = ['state', 'code', 'iss', 'session_state', 'error', 'error_description'];
const MARK = 'reposted';

export const mayRepost = (exchange: Exchange, parameters: Parameters): boolean =>
  exchange.method === 'POST' && !parameters.get(MARK);

/**
 * A form that another site posts brings none of our cookies, so this page posts it again from our own origin.
 * That proves nothing: the state must still match the browser's cookie. The code stays out of every URL.
 */
export function repostAnswer(exchange: Exchange, parameters: Parameters, callbackPath: string): void {
  const { publicUrl } = exchange;
  const inputs = FIELDS.map((name) => html`<input type="hidden" name="${name}" value="${parameters.get(name)}">`);
  sendPage(exchange, {
    title: 'One moment…',
    body: html`<form method="post" action="${publicUrl.url(callbackPath)}">
${inputs}<input type="hidden" name="${MARK}" value="1">
<button class="button">Continue</button>
</form>`,
    script: html`document.forms[0].submit();`,
    frameAncestors: [publicUrl.origin, ...publicUrl.allowedOrigins].join(' '),
  });
}
