// RFC 9728: a route that tells clients which provider's tokens it takes.
import type { AccessRules } from '../config/resolve/resolve-access.js';
import { literalPrefixOf } from '../config/resolve/route-pattern.js';
import type { Exchange } from '../http/exchange.js';
import { headerIn, withoutHeaders } from '../http/header-list.js';
import { Refusal } from '../http/refusal.js';
import { formatChallenge, parseChallenges } from '../oauth/challenges.js';

export const METADATA_PATH = '/.well-known/oauth-protected-resource';

/** The path by which clients know a route, from the root of its host. */
export const resourcePathOf = (basePath: string, routePath: string): string =>
  basePath + encodeURI(literalPrefixOf(routePath));

export const scopesNeededBy = ({ requirements }: Pick<AccessRules, 'requirements'>): string[] => [
  ...new Set(requirements.flatMap(({ scopes = [] }) => scopes)),
];

/** The origin that the client has called, if the config names its host. */
export function calledOriginOf({ publicUrl, hostRole, askedHostname }: Exchange): string {
  return hostRole === 'public'
    ? `${publicUrl.scheme}://${askedHostname}${publicUrl.port && `:${publicUrl.port}`}`
    : publicUrl.origin;
}

/** MCP demands this of its servers, against pages that reach them by DNS rebinding. */
export function refuseForeignOrigin(exchange: Exchange): void {
  const { origin } = exchange.headers;
  if (origin === undefined || origin === calledOriginOf(exchange) || exchange.publicUrl.allowedOrigins.includes(origin))
    return;
  throw new Refusal('csrf', 'This call comes from a page on another origin, which is not in allowedOrigins.');
}

/** Adds the metadata's URL and the route's scopes to a refusal's challenge. */
export function pointToMetadata(
  refusal: Refusal,
  exchange: Exchange,
  resourcePath: string,
  rules: AccessRules,
): Refusal {
  const headers = [...(refusal.extras.headers ?? [])];
  const [challenge] = parseChallenges(headerIn(headers, 'www-authenticate') ?? '');
  if (!challenge) return refusal;
  const completed = formatChallenge(challenge.scheme === 'dpop' ? 'DPoP' : 'Bearer', {
    ...Object.fromEntries(challenge.parameters),
    scope: scopesNeededBy(rules).join(' ') || undefined,
    resource_metadata: calledOriginOf(exchange) + METADATA_PATH + resourcePath,
  });
  const others = withoutHeaders(headers, (name) => name === 'www-authenticate');
  return new Refusal(refusal.code, refusal.message, {
    ...refusal.extras,
    headers: [...others, 'www-authenticate', completed],
  });
}
