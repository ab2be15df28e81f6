import type { KeyPath, Problem } from '../config-error.js';
import type { Block } from './source.js';
import type { Gap } from './substitute.js';

/** A list and its elements count as one key: one string may stand for a whole list. */
export const keyOf = (path: KeyPath): string => (typeof path.at(-1) === 'number' ? path.slice(0, -1) : path).join('\0');

/** One of each kind of value, then none at all. `.invalid` never resolves (RFC 6761). */
function standIns(gap: Gap, index: number): (string | undefined)[] {
  const label = (gap.missing ?? 'value').toLowerCase().replaceAll('_', '-');
  const host = `${label}.is-not-set.coatcheck.invalid`.padStart(32, 'x');
  const inPlace = gap.fill('') ? gap.fill(host) : `https://${host}`;
  return [inPlace, gap.fill(String(index + 1)), host, `https://${host}`, `/${label}`, undefined];
}

function put(value: Block, path: KeyPath, standIn: string | undefined): void {
  const at = standIn === undefined && typeof path.at(-1) === 'number' ? path.slice(0, -1) : path;
  const parent = at.slice(0, -1).reduce((block: Block | undefined, key) => block?.[key] as Block, value);
  const key = at.at(-1) as string;
  if (standIn === undefined) delete parent?.[key];
  else if (parent) parent[key] = standIn;
}

/**
 * Puts in each gap a stand-in that `check` does not object to, so that the rest of the config can still be judged.
 * Returns the gaps that no stand-in suits.
 */
export function fillGaps(value: Block, gaps: readonly Gap[], check: () => readonly Problem[]): Gap[] {
  const all = gaps.map((gap, index) => ({ gap, left: standIns(gap, index) }));
  let open = all;
  while (open.some(({ left }) => left.length > 0)) {
    for (const { gap, left } of open) put(value, gap.path, left.shift());
    // A block is judged more deeply once it is well-formed, so a stand-in that passed may fail later.
    const faulty = new Set(check().map(({ path }) => keyOf(path)));
    open = all.filter(({ gap }) => faulty.has(keyOf(gap.path)));
  }
  return open.map(({ gap }) => gap);
}
