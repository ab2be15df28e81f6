import type { Resource } from '../gateway/pipeline.js';
import type { Runtime } from '../gateway/runtime.js';
import type { Exchange } from '../http/exchange.js';
import { helpFor, type Refusal } from '../http/refusal.js';
import { adviseOn } from './causes.js';
import type { Diagnosis } from './shapes.js';
import { showable } from './showable.js';

/** Anything shorter is no secret, and would blank ordinary words. */
const SHORTEST_SECRET = 8;
const MOST_PARAMETERS = 32;
const LIKE_A_KEY = /[\w-]{40,}/g;

/** What the request itself shows about two refusals whose message must not tell the client. */
function observe(exchange: Exchange, { code }: Refusal, runtime: Runtime): string | undefined {
  const { origin, 'sec-fetch-site': fetchSite, authorization } = exchange.headers;
  if (code === 'csrf') {
    const site = /^[a-z-]{1,12}$/.test(String(fetchSite ?? '')) ? fetchSite : 'not sent';
    return `Origin: ${origin ? (URL.parse(origin)?.origin ?? 'null') : 'not sent'}; Sec-Fetch-Site: ${site}`;
  }
  if (code !== 'unauthenticated' || authorization || exchange.record.sub) return undefined;
  if (exchange.record.resource && (exchange.record.resource as Resource).guard.rules.auth === 'bearer')
    return undefined;
  return runtime.siteNamed(exchange.site)?.cookies.presented(exchange).length
    ? 'the cookie fits no session'
    : 'no session cookie came with the request';
}

/** A message may quote a parameter, and a hook's error anything at all. An OAuth error's one word is kept. */
function withoutQuotes(text: string, { query, headers }: Exchange): string {
  const parameters = [...new URLSearchParams(query)].filter(
    ([name, value]) => name !== 'error' || /[^a-z_]/.test(value),
  );
  const quotable = [
    ...parameters.slice(0, MOST_PARAMETERS).map(([, value]) => value),
    headers.authorization?.split(' ').at(-1) ?? '',
  ];
  // By its start, since the message may have cut a long value short.
  const starts = quotable
    .filter((value) => value.length >= SHORTEST_SECRET)
    .map((value) => text.indexOf(value.slice(0, 64)));
  const end = Math.min(...starts.filter((start) => start >= 0));
  const [firstLine = ''] = (end < text.length ? `${text.slice(0, end)}…` : text).split('\n', 1);
  return showable(firstLine.replace(/\?\S+/g, '').replace(LIKE_A_KEY, '…'));
}

/** Why a request was refused, and what to do about it. */
export function diagnose(exchange: Exchange, refusal: Refusal, runtime: Runtime): Diagnosis {
  const { code, message, extras } = refusal;
  const reason = extras.reason ?? observe(exchange, refusal, runtime);
  return {
    code,
    message: withoutQuotes(message, exchange),
    reason: reason && reason !== message ? withoutQuotes(reason, exchange) : undefined,
    ...adviseOn(code, `${message} ${reason}`),
    help: helpFor(code),
  };
}
