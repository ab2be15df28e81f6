import type { Diagnosis, Entry } from '../shapes.js';
import { byId, factItems, make, on } from './draw.js';

const list = byId('entries');
const detail = byId('detail');
const rows = new Map<string, HTMLElement>();
let chosen: { readonly key: string; readonly button: HTMLElement } | undefined;

const clockOf = (time: number): string => new Date(time).toTimeString().slice(0, 8);
const durationOf = (ms: number): string =>
  ms < 1000 ? `${ms < 10 ? ms : Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`;
const badgeOf = ({ status, diagnosis }: Entry): HTMLElement =>
  make(`span.status.${diagnosis || status >= 400 ? 'bad' : 'good'}`, String(status));

/** The table of causes marks commands and keys with backticks. */
const withCode = (text: string): (string | Node)[] =>
  text.split('`').map((part, at) => (at % 2 ? make('code', part) : part));

function drawDiagnosis({ code, reason, cause, cure, help }: Diagnosis): HTMLElement {
  return make(
    'div.diagnosis',
    make('h3', 'Cause ', make('code', code)),
    make('p', ...withCode(cause)),
    ...(reason ? [make('p', make('code', reason))] : []),
    make('h3', 'Cure'),
    make('p', ...withCode(cure)),
    make('small', 'More in the package: ', make('code', help)),
  );
}

function choose(entry: Entry, button: HTMLElement): void {
  chosen?.button.removeAttribute('aria-current');
  chosen = { key: entry.key, button };
  button.ariaCurrent = 'true';
  detail.replaceChildren(
    make('h2', badgeOf(entry), ` ${entry.method} ${entry.path}`),
    make('small', `${clockOf(entry.time)} · took ${durationOf(entry.ms)} · request `, make('code', entry.id)),
    ...(entry.diagnosis ? [drawDiagnosis(entry.diagnosis)] : []),
    make('ol.facts.way', ...factItems(entry.way)),
  );
  detail.focus();
}

function drawRow(entry: Entry): HTMLElement {
  const { time, method, path, user = '', ms, diagnosis } = entry;
  const button = make(
    'button',
    make('span.clock', clockOf(time)),
    badgeOf(entry),
    make('span.what', `${method} ${path} `, make('em', diagnosis?.code ?? '')),
    make('span.user', user),
    make('span.took', durationOf(ms)),
  );
  button.tabIndex = -1;
  if (chosen?.key === entry.key) {
    chosen = { key: entry.key, button };
    button.ariaCurrent = 'true';
  }
  on(button, 'click', () => choose(entry, button));
  return make('li', button);
}

/** The list is one stop for the Tab key; the arrow keys move within it. */
function makeTabStop(stop: Element | null | undefined): void {
  for (const button of list.querySelectorAll('button')) button.tabIndex = button === stop ? 0 : -1;
}

/** Rows that stay are not touched, and the one with the focus always stays. */
export function showEntries(entries: readonly Entry[]): void {
  const keys = new Set(entries.map(({ key }) => key));
  for (const [key, row] of rows) {
    if (keys.has(key) || row.contains(document.activeElement)) continue;
    row.remove();
    rows.delete(key);
  }
  let previous: HTMLElement | undefined;
  for (const entry of entries) {
    const row = rows.get(entry.key) ?? drawRow(entry);
    if (!row.isConnected) list.insertBefore(row, previous ? previous.nextSibling : list.firstChild);
    rows.set(entry.key, row);
    previous = row;
  }
  makeTabStop(list.querySelector(':focus') ?? list.querySelector('[aria-current]') ?? list.querySelector('button'));
  byId('no-entries').hidden = rows.size > 0;
}

list.addEventListener('keydown', (event) => {
  const row = (event.target as Element).closest('li');
  const next = { ArrowDown: row?.nextElementSibling, ArrowUp: row?.previousElementSibling }[event.key]?.querySelector(
    'button',
  );
  if (!next) return;
  event.preventDefault();
  makeTabStop(next);
  next.focus();
});
detail.addEventListener('keydown', ({ key }) => key === 'Escape' && chosen?.button.focus());
