import { asText } from '../http/json.js';
import type { Provider } from './provider.js';
import { providerFault, providerUnavailable } from './provider-errors.js';
import type { Reply } from './transport.js';

/** The user's token no longer counts, or the provider does not say whose it is. */
export class UnknownUser extends Error {}

/** GitHub answers 403 to a caller that is over its rate limit. */
const isBusy = ({ status, headers, json }: Reply): boolean =>
  status >= 500 ||
  status === 408 ||
  status === 429 ||
  (status === 403 &&
    (headers['x-ratelimit-remaining'] === '0' ||
      'retry-after' in headers ||
      /rate limit/i.test(asText(json?.message) ?? '')));

/** A GET with the user's token. Gives a reply with status 200, or one of the `tolerated`. */
export async function callUserApi(
  { name, transport, telemetry }: Provider,
  url: string,
  token: string,
  tolerated: readonly number[] = [],
): Promise<Reply> {
  const reply = await telemetry.span('provider userinfo', () =>
    transport.send(url, { headers: { authorization: `Bearer ${token}`, ...telemetry.tracing?.headers() } }),
  );
  const reason = `${name}: ${url.split('?')[0]} answered ${reply.status}`;
  if (reply.status === 401) throw new UnknownUser(`${reason}, so the token is revoked or not meant for it`);
  if (isBusy(reply)) throw providerUnavailable(reason);
  if (reply.status === 200 || tolerated.includes(reply.status)) return reply;
  throw providerFault(`${reason}; check endpoints.userinfo and scopes`);
}
