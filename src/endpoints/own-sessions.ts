import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import { endSessions, findRecords } from '../sessions/search-sessions.js';
import { summarize } from '../sessions/session.js';
import type { Site } from '../sites/site.js';
import { requireSession } from './current-session.js';

/** GET lists the user's sessions. DELETE ends all the others, or with `?id=` one of them. */
export async function ownSessions(exchange: Exchange, site: Site): Promise<void> {
  const parameters = await readParameters(exchange);
  const current = await requireSession(exchange, site, parameters);
  const { sub, iss, provider } = current.data;
  // At a multi-tenant provider, `sub` names one person only together with `iss`.
  const { sessions: own, dormant } = await findRecords(site.sessions, { sub, provider }, (data) => data.iss === iss);

  if (exchange.method !== 'DELETE') {
    own.sort((a, b) => b.data.createdAt - a.data.createdAt);
    // The `sid` is left out: it is enough to end a session through front-channel logout.
    return exchange.reply.json(
      own.map((session) => ({ ...summarize(session), sid: undefined, current: session.id === current.id })),
    );
  }
  const id = parameters.filter('id');
  const ending = own.filter((session) => session.id !== current.id && (id ?? session.id) === session.id);
  if (id && ending.length === 0)
    throw new Refusal('not_found', 'You have no other session with this id. To end this one, sign out.');
  exchange.reply.json({
    ended: await endSessions(site.sessions, { sessions: ending, dormant: id ? [] : dormant }, 'user', current),
  });
}
