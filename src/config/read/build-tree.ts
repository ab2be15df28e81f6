import type { KeyPath, Problem } from '../config-error.js';
import { LIMITS } from '../limits.js';
import { type Block, isBlock, PathMap, refuse, type Source } from './source.js';

export const TOO_DEEP = `is nested more than ${LIMITS.depth} levels deep`;
export const TOO_MANY = `holds more than ${LIMITS.values} values or 1 MB of text, counting each alias in full`;

const isDevClaim = (path: KeyPath): boolean => path[0] === 'dev' && path[3] === 'claims';

/** Types an unquoted value. A number that would not print back the same, such as 007 or a long id, stays text. */
export function readBareValue(text: string, path: KeyPath): unknown {
  if (/^(|~|null|Null|NULL)$/.test(text)) return null;
  if (/^(true|false)$/i.test(text)) return text.toLowerCase() === 'true';
  const exact = String(Number(text)) === text && (Number.isSafeInteger(Number(text)) || text.includes('.'));
  return exact || (isDevClaim(path) && /^-?\d{1,15}\.\d+$/.test(text)) ? Number(text) : text;
}

/** What the YAML and JSON readers share: the line of each key, the limits, and the rules for keys. */
export class TreeBuilder {
  private readonly problems: Problem[] = [];
  private readonly lines = new PathMap<number>();
  private values = 0;
  private characters = 0;
  private pathCharacters = 0;

  /** Counts one value, with its key and its text. */
  visit(path: KeyPath, line: number, text = ''): void {
    const key = String(path.at(-1) ?? '');
    if (path.length > LIMITS.depth) refuse(line, TOO_DEEP);
    if (key.length > 256) refuse(line, 'has a key of more than 256 characters');
    if (text.length > LIMITS.characters) refuse(line, `has a value of more than ${LIMITS.characters} characters`);
    this.characters += text.length;
    if (++this.values > LIMITS.values || this.characters > LIMITS.totalCharacters) refuse(line, TOO_MANY);
    for (const part of path) this.pathCharacters += String(part).length;
    if (this.pathCharacters > LIMITS.pathCharacters)
      refuse(line, 'has too many values under long keys; shorten the keys');
    this.lines.set(path, line);
  }

  /** Whether `block`, which lies at `path`, may take this key. */
  accepts(block: Block, path: KeyPath, key: string, line: number): boolean {
    const own = [...path, key];
    if (key === '__proto__') return this.report(own, line, 'cannot be a key; choose another name');
    if (!Object.hasOwn(block, key)) return true;
    return this.report(own, line, `is given twice, first on line ${this.lines.nearest(own)}; keep one`);
  }

  private report(path: KeyPath, line: number, message: string): false {
    this.visit([], this.lines.nearest([]) ?? line);
    this.problems.push({ path, line, message });
    return false;
  }

  finish(value: unknown): Source {
    if (value === null) refuse(undefined, 'is empty; `coatcheck init` writes a config to start from');
    if (!isBlock(value)) refuse(this.lines.nearest([]), 'must hold keys and values, such as publicUrl and providers');
    return {
      value,
      problems: this.problems,
      locate: (problem) => ({ ...problem, line: problem.line ?? this.lines.nearest(problem.path) }),
    };
  }
}
