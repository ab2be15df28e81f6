import { checkCsrf } from '../access/check-csrf.js';
import type { Exchange } from '../http/exchange.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import type { Session } from '../sessions/session.js';
import { providersIn } from '../sign-in/choose-provider.js';
import type { Site } from '../sites/site.js';

interface Options {
  readonly needsProof?: boolean;
  /** Off for a caller that refreshes the session by itself. */
  readonly renewsClaims?: boolean;
}

/** The newest sign-in, or the one that `?provider=` names, after the CSRF check. Counts as activity unless `?slide=false`. */
export async function findCurrentSession(
  exchange: Exchange,
  site: Site,
  parameters: Parameters,
  { needsProof = true, renewsClaims = true }: Options = {},
): Promise<Session | undefined> {
  const providers = providersIn(parameters, site);
  const sessions = await site.cookies.all(exchange);
  const found = sessions.find(({ provider }) => providers.includes(provider));
  if (!found) return undefined;
  exchange.record.sub = found.data.sub;
  if (needsProof) exchange.record.proof = checkCsrf(exchange, 'api', site.cookies);
  const session = renewsClaims ? await site.credentials.ofSessions.unlessEnded(found, false) : found;
  if (!session) return undefined;
  // An app with a cookie of that name would lose it.
  if (!site.config.routes.some(({ passXsrfToken }) => passXsrfToken)) site.cookies.restoreXsrf(exchange, sessions);
  return parameters.get('slide')?.toLowerCase() === 'false'
    ? session
    : { ...session, expiresAt: site.sessions.touch(session) };
}

export async function requireSession(
  exchange: Exchange,
  site: Site,
  parameters?: Parameters,
  options?: Options,
): Promise<Session> {
  const given = parameters ?? (await readParameters(exchange));
  const session = await findCurrentSession(exchange, site, given, options);
  if (session) return session;
  const loginUrl = exchange.publicUrl.path('/bff/login', { provider: given.get('provider') });
  throw new Refusal('unauthenticated', 'Nobody is signed in.', { loginUrl });
}
