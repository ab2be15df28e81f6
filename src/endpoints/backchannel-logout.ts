import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import type { Provider } from '../oidc/provider.js';
import { peekClaims } from '../oidc/request-tokens.js';
import { type LogoutToken, verifyLogoutToken } from '../oidc/verify-tokens.js';
import { endSessions, type Found, findRecords, type SessionFilter } from '../sessions/search-sessions.js';
import { summarize } from '../sessions/session.js';
import type { Site } from '../sites/site.js';
import { textsOf } from '../verify/claims.js';
import { InvalidToken } from '../verify/invalid-token.js';

/** The unverified claims only choose whose keys to try. */
function providerOf(token: string, { providers }: Site): Provider {
  const claims = peekClaims(token);
  const addressed = [...providers.values()].filter(({ config }) => textsOf(claims.aud).includes(config.clientId));
  const provider = addressed.find((one) => one.isIssuer(claims)) ?? addressed.find(({ known }) => !known);
  if (!provider) throw new InvalidToken('is not a JWT from a configured issuer for its client');
  return provider;
}

async function chooseSessions(
  token: LogoutToken,
  provider: Provider,
  { name, sessions, shared: { hooks } }: Site,
): Promise<Found> {
  const find = (filter: SessionFilter, onlyWithoutSid = false): Promise<Found> =>
    findRecords(
      sessions,
      filter,
      ({ iss, registration, sid }) =>
        iss === token.iss && registration === provider.registration && !(onlyWithoutSid && sid),
    );
  const named = await find(token.sid ? { sid: token.sid, sub: token.sub } : { sub: token.sub });
  const { logoutEndsAllSessions } = provider.config;
  const sub = token.sub ?? named.sessions[0]?.data.sub;
  const ofUser = token.sid && sub && (logoutEndsAllSessions || hooks.onLogoutToken) ? await find({ sub }) : named;
  // A session whose ID token had no `sid` may be the one that is meant, and nothing else would end it.
  const { sessions: inUse = [], dormant = [] } = token.sub && token.sid ? await find({ sub }, true) : {};
  const proposed = logoutEndsAllSessions
    ? ofUser
    : { sessions: [...named.sessions, ...inUse], dormant: [...named.dormant, ...dormant] };
  const verdict = await hooks.onLogoutToken?.({
    site: name,
    provider: provider.name,
    claims: token.claims,
    sessions: proposed.sessions.map(summarize),
    userSessions: ofUser.sessions.map(summarize),
  });
  if (verdict === false) throw new InvalidToken('was refused by the app');
  if (!verdict || verdict === true) return proposed;
  const chosen = new Set(verdict.map(({ id }) => id));
  return { ...proposed, sessions: ofUser.sessions.filter(({ id }) => chosen.has(id)) };
}

export async function backchannelLogout(exchange: Exchange, site: Site): Promise<void> {
  const { store, sessions, telemetry } = site;
  try {
    const text = (await readParameters(exchange)).get('logout_token');
    if (!text) throw new InvalidToken('is missing; post it as the form field logout_token');
    const provider = providerOf(text, site);
    const token = await verifyLogoutToken(provider, text);
    const seenKey = `j:${digest(`${provider.registration} ${token.jti}`)}`;
    const replayed = new InvalidToken('was used before');
    if (await store.get(seenKey, { fresh: true })) throw replayed;
    await endSessions(sessions, await chooseSessions(token, provider, site), 'backchannel');
    // Marked last, so that the provider's retry after a store outage is not taken for a replay.
    if (!(await store.create(seenKey, { value: Buffer.of(1), expiresAt: token.acceptedUntil }))) throw replayed;
  } catch (error) {
    if (!(error instanceof InvalidToken)) throw error;
    const reason = `The logout token ${error.message}.`;
    telemetry.audit('logout_refused', { requestId: exchange.id, client: exchange.peer.client, reason });
    throw new Refusal('bad_request', reason);
  }
  exchange.reply.send(200, ['cache-control', 'no-store']);
}
