import type { Runtime } from '../gateway/runtime.js';
import type { Exchange } from '../http/exchange.js';
import { type Note, noteOf } from './note.js';
import { Slots } from './plots.js';
import type { Filter, ReadTraffic } from './shapes.js';
import { entryOf } from './tell-way.js';

const KEPT = 500;
export const MOST_SHOWN = 100;
/** A load balancer asks these every few seconds, which would bury the users' requests. */
const PROBES: ReadonlySet<string | undefined> = new Set(['/bff/healthz', '/bff/readyz']);

/** The last so many. */
class Ring {
  readonly notes: Note[] = [];
  private next = 0;

  add(note: Note): void {
    this.notes[this.next] = note;
    this.next = (this.next + 1) % KEPT;
  }
}

function matches({ id, method, path, route, sub, status, diagnosis }: Note, filter: Filter): boolean {
  if (filter.status === 'refused' ? !diagnosis : !String(status).startsWith(filter.status)) return false;
  // A request id's prefix is the same for a whole process, and random: only a whole id counts.
  const text = [method, path, route, sub, status, diagnosis?.code].join(' ').toLowerCase();
  return filter.words.every((word) => word === id.toLowerCase() || text.includes(word));
}

/** One process's recent requests. Refusals are kept apart, so that a busy gateway's successes do not push them out. */
export class History {
  private readonly passed = new Ring();
  private readonly refused = new Ring();
  private readonly slots = new Slots();

  /** Gives nothing for the admin listener's own requests, or for a health probe that passed. */
  add(exchange: Exchange, runtime: Runtime): Note | undefined {
    const { step, route, refusal } = exchange.record;
    if (step === 'admin' || step === 'poll' || (PROBES.has(route) && !refusal)) return undefined;
    const note = noteOf(exchange, runtime);
    (note.diagnosis ? this.refused : this.passed).add(note);
    this.slots.count(note, !exchange.lifetime.streaming);
    return note;
  }

  readonly read: ReadTraffic = async (filter) => {
    const notes = [...this.passed.notes, ...this.refused.notes].filter((note) => matches(note, filter));
    const newest = notes.sort((one, other) => other.number - one.number).slice(0, MOST_SHOWN);
    return [{ entries: newest.map(entryOf), slots: this.slots.recent }];
  };
}
