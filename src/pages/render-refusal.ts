import { STATUS_CODES } from 'node:http';
import type { Exchange } from '../http/exchange.js';
import { grpcFlavour, isNavigation } from '../http/fetch-metadata.js';
import { grpcTrailersOf } from '../http/grpc-status.js';
import { helpFor, RETRY_AFTER_SECONDS, type Refusal, type RefusalCode } from '../http/refusal.js';
import { html } from './html.js';
import { sendPage } from './page.js';

const TITLES: Partial<Record<RefusalCode, string>> = {
  sign_in_failed: 'The sign-in did not finish',
  unauthenticated: 'You are not signed in',
  step_up_required: 'Confirm that it is you',
  forbidden: 'You do not have access',
  not_found: 'There is nothing here',
};

/** The same JSON, safe to paste into a query without encoding. */
const forQuery = (json: string): string => json.replace(/[&%+#]/g, (sign) => `\\u00${sign.charCodeAt(0).toString(16)}`);

/** The one exit for every failure: a gRPC status, a page or problem JSON, as the caller reads best. */
export function renderRefusal(exchange: Exchange, refusal: Refusal, forProxy?: { readonly status: number }): void {
  if (exchange.lifetime.closed) return;
  exchange.record.refusal = refusal;
  if (exchange.reply.status) {
    if (exchange.reply.endWithTrailers) exchange.reply.endWithTrailers(grpcTrailersOf(refusal));
    // WebKit does not notice when an HTTP/2 event stream is reset. An event that is cut short is dropped by the reader.
    else if (exchange.isHttp2 && exchange.reply.isEventStream && exchange.lifetime.interruption) exchange.reply.end();
    else exchange.reply.cut();
    return;
  }

  const { code, message, extras } = refusal;
  const { loginUrl } = extras;
  const { status } = forProxy ?? refusal;
  const headers = [...(extras.headers ?? []), ...(status === 503 ? ['retry-after', RETRY_AFTER_SECONDS] : [])];
  // gRPC's refusals have the status 200, which a proxy that asks us would take for a yes.
  const flavour = !forProxy && exchange.method === 'POST' && grpcFlavour(exchange);
  if (flavour) {
    const type = flavour === 'grpc' ? 'application/grpc' : `application/${flavour}+proto`;
    exchange.reply.send(200, [
      'content-type',
      type,
      'cache-control',
      'no-store',
      ...headers,
      ...grpcTrailersOf(refusal),
    ]);
  } else if (isNavigation(exchange)) {
    const { page } = extras;
    const texts = [page?.isWhole ? [] : message, page?.note ?? []].flat();
    const links = [
      ...(loginUrl && !page?.isWhole ? [{ label: 'Sign in', url: loginUrl }] : []),
      ...(page?.links ?? []),
    ];
    const body = html`${texts.map((text) => html`<p>${text}</p>`)}
${links.map(({ label, url }, index) => html`<a class="button${index > 0 ? ' second' : ''}" href="${url}">${label}</a>`)}
<a class="button second" href="${exchange.publicUrl.home}">Go to the start page</a>
<small>For developers: Coatcheck's ${helpFor(code)}<br>${code} · request ${exchange.id}</small>`;
    const title =
      page?.title ?? TITLES[code] ?? (status >= 500 ? 'This is not working just now' : 'This request was refused');
    sendPage(exchange, { title, body, status, headers });
  } else {
    // RFC 9457
    const problem = {
      type: 'about:blank',
      title: STATUS_CODES[status],
      status,
      code,
      detail: message,
      requestId: exchange.id,
      loginUrl,
      help: helpFor(code),
    };
    headers.push('content-type', 'application/problem+json', 'cache-control', 'no-store');
    exchange.reply.send(
      status,
      headers,
      exchange.reply.site.quotesProblems ? forQuery(JSON.stringify(problem)) : JSON.stringify(problem),
    );
  }
}
