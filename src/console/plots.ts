import type { Note } from './note.js';
import type { Plot, Slot } from './shapes.js';

const SLOT_SECONDS = 5;
const SLOT = SLOT_SECONDS * 1000;
const SLOTS = 60;

const startOf = (time: number): number => time - (time % SLOT);

/** Whole milliseconds at first, then steps of a fifth. */
const roundUp = (ms: number): number => Math.ceil(2 ** (Math.ceil(Math.log2(Math.max(ms, 1)) * 4) / 4));

/** One process's counts for the last five minutes in which it had requests. */
export class Slots {
  readonly recent: Slot[] = [];

  /** A stream's duration says nothing about speed. */
  count({ time, status, ms, diagnosis }: Note, isTimed: boolean): void {
    const start = startOf(time);
    let slot = this.recent.at(-1);
    if (slot?.start !== start) {
      slot = { start, requests: 0, refused: 0, failed: 0, durations: new Map() };
      if (this.recent.push(slot) > SLOTS) this.recent.shift();
    }
    slot.requests++;
    if (status >= 500) slot.failed++;
    else if (diagnosis) slot.refused++;
    if (!isTimed) return;
    const bound = roundUp(ms);
    slot.durations.set(bound, (slot.durations.get(bound) ?? 0) + 1);
  }
}

const sum = (slots: readonly Slot[], name: 'requests' | 'refused' | 'failed'): number =>
  slots.reduce((total, slot) => total + slot[name], 0);

function percentile(slots: readonly Slot[], share: number): number {
  const counts = slots.flatMap(({ durations }) => [...durations]).sort(([one], [other]) => one - other);
  let left = counts.reduce((total, [, count]) => total + count, 0) * share;
  for (const [bound, count] of counts) {
    left -= count;
    if (left <= 0) return bound;
  }
  return 0;
}

/** Takes the slots of all workers. */
export function plotsOf(slots: readonly Slot[]): Plot[] {
  const first = startOf(Date.now()) - (SLOTS - 1) * SLOT;
  const columns = Array.from({ length: SLOTS }, (_, index) =>
    slots.filter(({ start }) => start === first + index * SLOT),
  );
  const all = columns.flat();
  const typical = percentile(all, 0.5);
  return [
    {
      title: 'Requests',
      summary: `${sum(all, 'requests').toLocaleString('en')} in 5 min`,
      unit: 'a second',
      values: columns.map((column) => sum(column, 'requests') / SLOT_SECONDS),
    },
    {
      title: 'Errors',
      summary: `${sum(all, 'refused').toLocaleString('en')} refused, ${sum(all, 'failed').toLocaleString('en')} failed`,
      unit: 'a second',
      values: columns.map((column) => (sum(column, 'refused') + sum(column, 'failed')) / SLOT_SECONDS),
    },
    {
      title: 'Latency',
      summary: typical ? `median ${typical} ms` : 'nothing timed yet',
      unit: 'ms (95th percentile)',
      values: columns.map((column) => percentile(column, 0.95)),
    },
  ];
}
