import { checkCsrf } from '../access/check-csrf.js';
import type { Exchange } from '../http/exchange.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import type { Session } from '../sessions/session.js';
import { providersIn } from '../sign-in/choose-provider.js';
import type { Services } from '../sites/site.js';

interface Options {
  readonly needsProof?: boolean;
  /** Off for a caller that refreshes the session by itself. */
  readonly renewsClaims?: boolean;
}

/** The newest sign-in, or the one that `?provider=` names, after the CSRF check. Counts as activity unless `?slide=false`. */
export async function findCurrentSession(
  exchange: Exchange,
  services: Services,
  parameters: Parameters,
  { needsProof = true, renewsClaims = true }: Options = {},
): Promise<Session | undefined> {
  const providers = providersIn(parameters, services);
  const sessions = await services.cookies.all(exchange);
  const found = sessions.find(({ provider }) => providers.includes(provider));
  if (!found) return undefined;
  exchange.sub = found.data.sub;
  if (needsProof) checkCsrf(exchange, 'api', services);
  const session = renewsClaims ? await services.credentials.ofSessions.unlessEnded(found, false) : found;
  if (!session) return undefined;
  services.cookies.restoreXsrf(exchange, sessions);
  return parameters.get('slide')?.toLowerCase() === 'false'
    ? session
    : { ...session, expiresAt: services.sessions.touch(session) };
}

export async function requireSession(
  exchange: Exchange,
  services: Services,
  parameters?: Parameters,
  options?: Options,
): Promise<Session> {
  const given = parameters ?? (await readParameters(exchange));
  const session = await findCurrentSession(exchange, services, given, options);
  if (session) return session;
  const loginUrl = services.publicUrl.path('/bff/login', { provider: given.get('provider') });
  throw new Refusal('unauthenticated', 'Nobody is signed in.', { loginUrl });
}
