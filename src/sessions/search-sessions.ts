import { isDigest } from '../http/secrets.js';
import type { EndReason, Session, SessionData } from './session.js';
import { idOf, type Sessions, TAG_OF_ALL, tagOf } from './sessions.js';

/** Every part that is given must match. */
export interface SessionFilter {
  readonly id?: string;
  readonly sub?: string;
  readonly sid?: string;
  readonly provider?: string;
  /** A name under `sites`, or `default` for the main site. */
  readonly site?: string;
}

export interface Found {
  readonly sessions: Session[];
  /** The ids of records that this config cannot use and that may match. Of a sealed one, only the index tells. */
  readonly dormant: string[];
}

/** A further condition, beside a filter. */
type Condition = (data: SessionData) => boolean;

interface SessionPage extends Found {
  /** Present when there may be more, even after a short or empty page. */
  readonly cursor?: string;
}

const PAGE_SIZE = 100;

export async function searchSessions(
  sessions: Sessions,
  { id, sub, sid, provider }: SessionFilter,
  { cursor, limit = PAGE_SIZE }: { readonly cursor?: string; readonly limit?: number } = {},
  condition: Condition = () => true,
): Promise<SessionPage> {
  const tag = sid ? tagOf('sid', sid) : sub ? tagOf('sub', sub) : TAG_OF_ALL;
  const page = id === undefined ? await sessions.store.list(tag, { cursor, limit }) : undefined;
  const ids = page?.keys.map(idOf) ?? (id && isDigest(id) ? [id] : []);
  const found = await Promise.all(ids.map((one) => sessions.inspect(one)));
  const matches = (data: SessionData): boolean =>
    (sub ?? data.sub) === data.sub &&
    (sid ?? data.sid) === data.sid &&
    (provider ?? data.provider) === data.provider &&
    condition(data);
  const isDormant = ({ dormant }: (typeof found)[number]): boolean =>
    Boolean(dormant && (!dormant.data || matches(dormant.data)));
  return {
    sessions: found.flatMap(({ session }) => (session && matches(session.data) ? session : [])),
    dormant: found.flatMap((entry, at) => (isDormant(entry) ? (ids[at] as string) : [])),
    cursor: page?.cursor,
  };
}

export async function findRecords(sessions: Sessions, filter: SessionFilter, condition?: Condition): Promise<Found> {
  const all: Found = { sessions: [], dormant: [] };
  let cursor: string | undefined;
  do {
    const page = await searchSessions(sessions, filter, { cursor }, condition);
    all.sessions.push(...page.sessions);
    all.dormant.push(...page.dormant);
    cursor = page.cursor;
  } while (cursor);
  return all;
}

export const findSessions = async (sessions: Sessions, filter: SessionFilter): Promise<Session[]> =>
  (await findRecords(sessions, filter)).sessions;

/** Gives the number that this call ended. Dormant records go too, or a later config would bring them back. */
export async function endSessions(
  sessions: Sessions,
  found: Found,
  reason: EndReason,
  survivor?: Session,
): Promise<number> {
  const endings = [
    ...found.sessions.map((session) => () => sessions.end(session, reason, survivor)),
    ...found.dormant.map((id) => () => sessions.discard(id, reason, survivor)),
  ];
  let ended = 0;
  for (let start = 0; start < endings.length; start += PAGE_SIZE) {
    ended += (await Promise.all(endings.slice(start, start + PAGE_SIZE).map((end) => end()))).filter(Boolean).length;
  }
  return ended;
}

export const endMatching = async (
  sessions: Sessions,
  filter: SessionFilter,
  reason: EndReason,
  condition?: Condition,
): Promise<number> => endSessions(sessions, await findRecords(sessions, filter, condition), reason);
