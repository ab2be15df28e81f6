import type { Overview, TrafficReply } from '../shapes.js';
import { ask, forgetToken, hasToken, keepToken, NotAdmitted } from './ask.js';
import { byId, fieldsOf, on, showProblem } from './draw.js';
import { showHealth, showPlots } from './glance.js';
import { showEntries } from './requests.js';
import { showSites } from './routes.js';
import { searchSessions } from './sessions.js';

const nav = document.querySelector('nav') as HTMLElement;
const tabs = [...nav.querySelectorAll<HTMLButtonElement>('[value]')];
let scope = '';
let isPaused = false;
let lastAsked = 0;

function setOpen(isOpen: boolean): void {
  const wasAtGate = byId('gate').contains(document.activeElement);
  byId('gate').hidden = isOpen;
  byId('inside').hidden = nav.hidden = !isOpen;
  if (!isOpen) byId('gate').querySelector('input')?.focus();
  else if (wasAtGate) tabs[0]?.focus();
}

async function refreshTraffic(): Promise<void> {
  const asked = ++lastAsked;
  const { entries, plots, workers, silentWorkers } = await ask<TrafficReply>('/console/traffic', fieldsOf('filter'));
  // The answer to an older filter.
  if (asked !== lastAsked) return;
  setOpen(true);
  showEntries(entries);
  showPlots(plots);
  const share = silentWorkers
    ? `Only ${workers - silentWorkers} of its ${workers} workers answered.`
    : `All ${workers} workers are included.`;
  (document.querySelector('footer') as HTMLElement).textContent = `${scope} ${workers > 1 ? share : ''}`;
}

async function refreshOverview(): Promise<void> {
  const overview = await ask<Overview>('/console/overview');
  const others = overview.hasSharedStore ? ' Each machine has its own console; sessions are those of all.' : '';
  scope = `Requests and health are those of this machine only (${overview.machine}).${others}`;
  showHealth(overview);
  showSites(overview.sites);
}

/** Gives a function that refreshes now, and from then on at this interval. */
function keepFresh(refresh: () => Promise<void>, interval: number): () => Promise<void> {
  let timer: number | undefined;
  let hasFailed = false;
  async function turn(isWanted = true): Promise<void> {
    try {
      if (isWanted && hasToken()) await refresh();
      if (isWanted && hasFailed && hasToken()) showProblem();
      hasFailed &&= !isWanted;
    } catch (error) {
      hasFailed = true;
      showProblem(error);
      if (error instanceof NotAdmitted) {
        forgetToken();
        setOpen(false);
      }
    }
    clearTimeout(timer);
    timer = setTimeout(() => turn(!isPaused && !document.hidden), interval);
  }
  return turn;
}

const updateTraffic = keepFresh(refreshTraffic, 1000);
const updateOverview = keepFresh(refreshOverview, 5000);

function enter(token?: string | null): void {
  if (token) keepToken(token);
  if (hasToken()) void Promise.all([updateTraffic(), updateOverview()]);
  else setOpen(false);
}

/** The link of `coatcheck dev`. Its token leaves the address bar at once. */
function enterByLink(): void {
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  history.replaceState(null, '', location.pathname);
  enter(token);
}

for (const chosen of tabs) {
  on(chosen, 'click', () => {
    for (const tab of tabs) {
      tab.ariaCurrent = String(tab === chosen);
      byId(tab.value).hidden = tab !== chosen;
    }
    return chosen.value === 'sessions' && searchSessions();
  });
}
on(byId('gate'), 'submit', () => {
  enter(fieldsOf('gate').token);
  byId<HTMLFormElement>('gate').reset();
});
on(byId('lock'), 'click', () => {
  forgetToken();
  location.reload();
});
on(byId('pause'), 'click', () => {
  isPaused = !isPaused;
  byId('pause').ariaPressed = String(isPaused);
});
for (const type of ['input', 'submit']) on(byId('filter'), type, updateTraffic);
on(window, 'hashchange', enterByLink);
enterByLink();
