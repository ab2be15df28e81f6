import { repeatsAfter } from '../access/step-up-loop.js';
import type { Exchange } from '../http/exchange.js';
import { findSessions } from '../sessions/search-sessions.js';
import type { Session, SessionData, SessionFields } from '../sessions/session.js';
import type { SessionCookies } from '../sessions/session-cookies.js';
import type { HeldSession, SignIn } from '../sessions/sign-ins.js';
import type { Site } from '../sites/site.js';
import { countSignIn } from './loop-breaker.js';

const MOST_TABS = 48;

export const heldIn = (exchange: Exchange, cookies: SessionCookies): HeldSession[] =>
  cookies.presented(exchange).map(({ name, id }) => ({ id, cookie: name }));

/** Those that still live and that a sign-in at this provider takes the place of, the newest first. */
async function findReplaced(held: readonly HeldSession[], provider: string, { sessions, cookies }: Site) {
  const ids = [...new Set(held.map(({ id }) => id))];
  const found = await Promise.all(ids.map((id) => sessions.find(id, { fresh: true })));
  return found
    .filter((session) => session !== undefined)
    .filter(({ data }) => !cookies.concurrent || data.provider === provider)
    .sort((a, b) => b.data.createdAt - a.data.createdAt);
}

/** The sessions of overlapping callbacks whose cookies this one's has overwritten. A stream may still live on them. */
export async function findOverwritten({ id, data }: Session, { sessions }: Site): Promise<Session[]> {
  const ofUser = data.tabs ? await findSessions(sessions, { sub: data.sub, provider: data.provider }) : [];
  return ofUser.filter((other) => other.id !== id && other.data.tabs?.some((tab) => data.tabs?.includes(tab)));
}

const isSameSignIn = ({ data }: Session, fields: SessionFields): boolean =>
  !fields.demand && (['provider', 'iss', 'sub', 'sid'] as const).every((name) => data[name] === fields[name]);

/**
 * Gives the browser a new session and ends the ones that it had. But if another tab has just finished the same
 * sign-in, that session goes on with the newer tokens: replacing it would fail that tab's calls in flight.
 */
export async function replaceSessions(
  exchange: Exchange,
  site: Site,
  fields: SessionFields,
  { replaces, meanwhile = [] }: Pick<SignIn, 'replaces' | 'meanwhile'>,
): Promise<Session> {
  const { sessions, cookies, signIns } = site;
  const held = [...replaces, ...meanwhile, ...heldIn(exchange, cookies)];
  const replaced = await findReplaced(held, fields.provider, site);
  const duplicates = replaced.filter((old) => isSameSignIn(old, fields) && !replaces.some(({ id }) => id === old.id));
  const repeats = repeatsAfter(replaced.find(({ provider }) => provider.name === fields.provider));
  const tabs = [...new Set([...signIns.tabsIn(exchange), ...replaced.flatMap(({ data }) => data.tabs ?? [])])];
  const renew = (data: SessionData) => ({
    ...data,
    ...fields,
    logoutId: data.logoutId,
    otherTokens: undefined,
  });
  const joined = duplicates[0] && (await sessions.update(duplicates[0].id, renew));
  const { session, secret } = joined
    ? { session: joined, secret: undefined }
    : await sessions.create({ ...fields, repeats, tabs: tabs.length > 0 ? tabs.slice(0, MOST_TABS) : undefined });
  // Of several duplicates we cannot tell which one's cookie arrived last.
  for (const old of replaced) if (!joined || !duplicates.includes(old)) await sessions.end(old, 'replaced', session);
  if (!secret) return session;

  // The new cookie overwrites this one, after which no logout could reach a record that we cannot open just now.
  for (const { id, cookie } of held) {
    if (cookie === cookies.nameFor(session) && (await sessions.inspect(id)).dormant)
      await sessions.discard(id, 'replaced', session);
  }
  await signIns.announce(exchange, { id: session.id, cookie: cookies.nameFor(session) });
  const ended = held.flatMap(({ id, cookie }) => (replaced.some((old) => old.id === id) ? cookie : []));
  cookies.issue(exchange, session, secret, ended);
  await site.deviceBinding?.offer(exchange, session, { binds: true });
  countSignIn(exchange, cookies);
  return session;
}
