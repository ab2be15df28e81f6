import type { Exchange } from '../http/exchange.js';
import { asText, parseJsonObject } from '../http/json.js';
import { Parameters } from '../http/parameters.js';
import type { Site } from '../sites/site.js';
import { loginWith } from './login.js';

const FROM_LOGIN_URL = ['provider', 'acr_values', 'max_age', 'claims'];

/** As it is, in bare quotes, or as a JSON string. */
function unquote(text: string): string {
  const inner = /^"(.*)"$/s.exec(text)?.[1];
  if (inner === undefined) return text;
  return parseJsonObject(inner) ? inner : (asText(parseJsonObject(`{"text":${text}}`)?.text) ?? inner);
}

/** The Blazor template's client hands the whole body of a 401 back as `claimsChallenge`, and names pages without a slash. */
export function blazorLogin(exchange: Exchange, site: Site): Promise<void> {
  const query = new URLSearchParams(exchange.query);
  const challenge = unquote(query.get('claimsChallenge') ?? '');
  const problem = parseJsonObject(challenge);
  const isOurs = typeof problem?.status === 'number';
  query.set('claimsChallenge', isOurs ? '' : challenge);
  for (const [name, value] of new URLSearchParams(isOurs ? asText(problem.loginUrl)?.split('?')[1] : '')) {
    if (FROM_LOGIN_URL.includes(name)) query.set(name, value);
  }
  const page = query.get('returnUrl') ? undefined : query.get('redirectUri');
  if (page) query.set('returnUrl', /^(\/|https?:)/i.test(page) ? page : exchange.publicUrl.path(`/${page}`));
  return loginWith(exchange, site, new Parameters(query));
}
