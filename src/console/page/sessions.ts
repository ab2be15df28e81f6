import { ask } from './ask.js';
import { byId, fieldsOf, make, on, table } from './draw.js';

/** As the admin API lists it. */
type Session = Readonly<
  Record<'id' | 'provider' | 'sub' | 'createdAt' | 'expiresAt', string> &
    Partial<Record<'site' | 'userAgent' | 'address', string>>
>;

const COLUMNS = ['User', 'Provider', 'Signed in', 'Ends', 'From', 'Action'];
let shown: readonly Session[] = [];
let nextPage: Record<string, string | undefined> = {};

const dateOf = (iso: string): string =>
  new Date(iso).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' });

async function end(session: Session): Promise<void> {
  const { ended } = await ask<{ ended: number }>('/sessions', { id: session.id, site: session.site }, 'DELETE');
  shown = shown.filter((other) => other !== session);
  show(`The session of ${session.sub} ${ended ? 'has ended' : 'had ended already'}.`);
  byId('found').focus();
}

function rowOf(session: Session): (string | Node)[] {
  const { sub, provider, site, createdAt, expiresAt, address = '', userAgent = '' } = session;
  const button = make('button.danger', 'End session');
  button.ariaLabel = `End session of ${sub}`;
  on(button, 'click', () => end(session));
  const from = make('div', address, make('small', userAgent));
  return [
    make('b', sub),
    site ? `${provider} of ${site}` : provider,
    dateOf(createdAt),
    dateOf(expiresAt),
    from,
    button,
  ];
}

function show(news: string): void {
  byId('found').textContent = news;
  byId('session-list').replaceChildren(shown.length > 0 ? table(COLUMNS, shown.map(rowOf)) : '');
  byId('more').hidden = !nextPage.cursor;
}

async function load(query: typeof nextPage, earlier: readonly Session[]): Promise<void> {
  const { sessions, cursor } = await ask<{ sessions: Session[]; cursor?: string }>('/sessions', query);
  shown = [...earlier, ...sessions];
  nextPage = { ...query, cursor };
  show(`${shown.length} session${shown.length === 1 ? '' : 's'}${cursor ? ' so far' : ''}.`);
}

export function searchSessions(): Promise<void> {
  const { by = 'sub', value } = fieldsOf('search');
  return load({ [by]: value }, []);
}

on(byId('search'), 'submit', searchSessions);
on(byId('more'), 'click', () => load(nextPage, shown));
