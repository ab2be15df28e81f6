import { asText, isJsonObject, type JsonObject, parseJsonObject } from '../http/json.js';
import type { Claims } from '../verify/claims.js';
import { callUserApi } from './call-user-api.js';
import type { Provider } from './provider.js';
import { providerFault, providerUnavailable } from './provider-errors.js';

const MOST_PAGES = 10;
/** What a token gets that lacks the scope or the permission for a list. */
const WITHHELD = [403, 404];

async function fetchList(provider: Provider, list: string, token: string): Promise<JsonObject[]> {
  const { name, transport, telemetry } = provider;
  const items: JsonObject[] = [];
  const leftOut = (reason: string): JsonObject[] => {
    telemetry.log.warn({ provider: name, reason }, 'some claims are left out');
    return items;
  };
  let url = `${list}?per_page=100`;
  for (let page = 0; page < MOST_PAGES; page++) {
    const { status, headers, text } = await callUserApi(provider, url, token, WITHHELD);
    if (status !== 200) return leftOut(`${list} answered ${status}; the token needs read:org and user:email`);
    const found = parseJsonObject(`{"items":${text}}`)?.items;
    if (!Array.isArray(found)) throw providerUnavailable(`${name}: ${list} answered with no JSON list`);
    for (const item of found) if (isJsonObject(item)) items.push(item);

    const link = /<([^<>]*)>;\s*rel="next"/.exec(String(headers.link))?.[1];
    if (link === undefined) return items;
    url = transport.sameOrigin(link, url) ?? '';
    if (!url) throw providerFault(`${name}: the next page of ${list} is on another origin, which gets no token`);
  }
  return leftOut(`${list} has more than ${MOST_PAGES} pages`);
}

/** The profile's own `email` is left out: it is whichever address the user shows, with no word on its proof. */
export async function githubClaims(provider: Provider, userUrl: string, token: string, user: Claims): Promise<Claims> {
  const [emails = [], organizations = [], teams = []] = await Promise.all(
    ['emails', 'orgs', 'teams'].map((list) => fetchList(provider, `${userUrl}/${list}`, token)),
  );
  const email = asText(emails.find(({ primary, verified }) => primary === true && verified === true)?.email);
  const teamNames = teams.flatMap(({ organization, slug }) => {
    const owner = isJsonObject(organization) && asText(organization.login);
    return owner && asText(slug) ? `${owner}/${slug}` : [];
  });
  return {
    preferred_username: asText(user.login) ?? null,
    name: asText(user.name) ?? asText(user.login) ?? null,
    picture: asText(user.avatar_url) ?? null,
    ...(email && { email, email_verified: true }),
    roles: [...organizations.flatMap(({ login }) => asText(login) ?? []), ...teamNames],
  };
}
