import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './process.js';

/**
 * The first block in this language on a page of docs/, with each of `changes` made in turn.
 * A key that is a number stands for a whole port. Those come last, and in one pass, since a new port may hold an old one.
 */
export function blockFromDocs(page: string, language: string, changes: Record<string, string | number> = {}) {
  const text = readFileSync(join(ROOT, 'docs', page), 'utf8');
  let [, block] = new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'ms').exec(text);
  for (const [shown, ours] of Object.entries(changes)) {
    if (!block.includes(shown)) throw new Error(`The ${language} block of ${page} has no ${shown}`);
    if (!Number(shown)) block = block.replaceAll(shown, String(ours));
  }
  return block.replace(/\b\d+\b/g, (port) => changes[port] ?? port);
}
