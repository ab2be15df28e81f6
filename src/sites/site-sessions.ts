// Session administration, which looks at every site unless the filter names one.
import { MAIN_SITE } from '../config/resolve/site-hosts.js';
import { Refusal } from '../http/refusal.js';
import { endMatching, type SessionFilter, searchSessions } from '../sessions/search-sessions.js';
import { type SessionSummary, summarize } from '../sessions/session.js';
import type { Site } from './site.js';

type Sites = readonly Pick<Site, 'name' | 'sessions'>[];

const nameOf = ({ name }: Sites[number]): string => name ?? MAIN_SITE;

function choose(sites: Sites, { site: wanted }: SessionFilter): Sites {
  const chosen = sites.filter((site) => (wanted ?? nameOf(site)) === nameOf(site));
  if (chosen.length > 0) return chosen;
  throw new Refusal('bad_request', `site must be ${MAIN_SITE} or a name under sites.`);
}

/** A page holds one site's sessions. The cursor of a further site is its name, "~", and the store's own cursor. */
export async function listSessions(
  sites: Sites,
  filter: SessionFilter,
  { cursor = '', limit }: { readonly cursor?: string; readonly limit?: number },
): Promise<{ sessions: SessionSummary[]; cursor?: string }> {
  const chosen = choose(sites, filter);
  const [, name, rest] = /^(?:([\w-]+)~)?(.*)$/s.exec(cursor) ?? [];
  const start = name ? chosen.findIndex((site) => site.name === name) : 0;
  if (start < 0) throw new Refusal('bad_request', 'cursor must be the one that the last page gave.');
  for (const [index, site] of chosen.slice(start).entries()) {
    const page = await searchSessions(site.sessions, filter, { cursor: (index === 0 && rest) || undefined, limit });
    const sessions = page.sessions.map(summarize);
    if (page.cursor) return { sessions, cursor: site.name ? `${site.name}~${page.cursor}` : page.cursor };
    const next = chosen[start + index + 1];
    if (sessions.length > 0) return { sessions, cursor: next && `${next.name}~` };
  }
  return { sessions: [] };
}

export async function endSessionsAsAdmin(sites: Sites, filter: SessionFilter): Promise<number> {
  let ended = 0;
  for (const { sessions } of choose(sites, filter)) ended += await endMatching(sessions, filter, 'admin');
  return ended;
}
