import { LRUCache } from 'lru-cache';
import type { Note } from '../console/note.js';
import { entryOf } from '../console/tell-way.js';

const QUIET_SECONDS = 10;
const MOST_AT_ONCE = 5;

/** Prints each refusal with its cause and cure, but not the same one again and again, and not too many at once. */
export function createRefusalPrinter(): (note: Note | undefined) => void {
  const printed = new LRUCache<string, true>({ max: MOST_AT_ONCE + 1, ttl: QUIET_SECONDS * 1000 });
  return (note) => {
    if (!note?.diagnosis) return;
    const { code, message, reason, cause, cure, help } = note.diagnosis;
    // That is how a page learns that nobody is signed in.
    if (code === 'unauthenticated' && note.route === '/bff/user') return;
    // Browsers ask for it unbidden.
    if (note.path === '/favicon.ico') return;
    const key = `${note.route} ${code} ${cause}`;
    printed.purgeStale();
    if (printed.has(key) || printed.size > MOST_AT_ONCE) return;
    printed.set(key, true);
    if (printed.size > MOST_AT_ONCE) return console.log('More requests were refused. The console lists them all.\n');
    const { method, path, status, user } = entryOf(note);
    const lines = [
      `${status} ${code}: ${method} ${path}${user ? ` by ${user}` : ''}`,
      `  ${message}${reason ? ` (${reason})` : ''}`,
      `  Cause  ${cause}`,
      `  Cure   ${cure}`,
      `  More   ${help}`,
    ];
    console.log(`${lines.join('\n')}\n`);
  };
}
