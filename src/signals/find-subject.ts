import { emailTagOf, idsByEmailTag, tagOfEmail } from '../sessions/email-index.js';
import { type Found, findRecords } from '../sessions/search-sessions.js';
import type { SessionData } from '../sessions/session.js';
import type { Sessions } from '../sessions/sessions.js';
import type { Selector } from './read-subject.js';
import type { Transmitter } from './transmitter.js';

/** For two clocks, and for a sign-in that was on its way back when the event happened. */
const BEGAN_MARGIN = 5000;

async function findSelected(
  sessions: Sessions,
  transmitter: Transmitter,
  { iss, sub, email, sid }: Selector,
  at: number,
): Promise<Found[]> {
  const { provider } = transmitter;
  const needsIssuer = iss !== undefined && !transmitter.isNamed(iss);
  // Not left to `matches`, which a record that no key opens is never put to.
  if (needsIssuer && !provider.isNamed(iss)) return [];
  const tag = email && tagOfEmail(email);
  const matches = (data: SessionData): boolean =>
    data.registration === provider.registration &&
    data.createdAt <= at + BEGAN_MARGIN &&
    (!needsIssuer || data.iss === iss) &&
    // The address of the sign-in counts too: the event may be older than a change.
    (!tag || tag === data.emailTag || tag === emailTagOf(data.claims));
  const filters = tag && !sid ? (await idsByEmailTag(sessions.store, tag)).map((id) => ({ id })) : [{ sub, sid }];
  return Promise.all(filters.map((filter) => findRecords(sessions, filter, matches)));
}

/** The records of this provider that a subject names, and that had begun by the time `at`. */
export async function findSubject(
  sessions: Sessions,
  transmitter: Transmitter,
  selectors: readonly Selector[],
  at: number,
): Promise<Found> {
  const found: Found[] = [];
  for (const selector of selectors) found.push(...(await findSelected(sessions, transmitter, selector, at)));
  const byId = new Map(found.flatMap((one) => one.sessions).map((session) => [session.id, session]));
  return { sessions: [...byId.values()], dormant: [...new Set(found.flatMap(({ dormant }) => dormant))] };
}
