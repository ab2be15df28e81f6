import { resolve } from 'node:path';
import type { KeyPath, Problem } from '../config-error.js';
import { LIMITS } from '../limits.js';
import { readText, UnreadableFile } from './read-text.js';
import { type Block, isBlock } from './source.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/** A value that could not be filled in. */
export interface Gap extends Problem {
  /** The variable, or `file`. Absent when the reference itself is at fault. */
  readonly missing?: string;
  /** The value, with `filler` for whatever is missing. */
  fill(filler: string): string;
}

// An escape; or a reference, whose default may hold one more level of braces; or a stray opening.
const REFERENCE = /\$\$\{|\$\{(?:file:([^{}]+)|([A-Za-z_]\w*)(?::-((?:[^{}]|\{[^{}]*\})*))?)\}|\$\{/g;
const MALFORMED = 'has a "${" that starts no ${VAR}, ${VAR:-default} or ${file:PATH}; write "$${" for the text itself';

type Part = string | Pick<Gap, 'message' | 'missing'>;

/** Editors, `echo` and CRLF env files leave a line end that is never part of the value. */
const dropLineEnd = (value: string): string => value.replace(/(?<![\r\n])[\r\n]+$/, '');

/** Fills in variables and files. What they hold is taken as it is, and never searched for more references. */
export async function substitute(input: Block, env: Environment, baseDir: string) {
  const gaps: Gap[] = [];
  const files = new Map<string, Part>();
  let inserted = 0;

  async function readFile(name: string): Promise<Part> {
    const path = resolve(baseDir, name.trim());
    const part =
      files.get(path) ??
      (await readText(path).then(dropLineEnd, (error) => {
        if (!(error instanceof UnreadableFile)) throw error;
        return { missing: 'file', message: `the file ${path} ${error.message}` };
      }));
    files.set(path, part);
    return part;
  }

  function count(part: Part): Part {
    if (typeof part !== 'string') return part;
    inserted += part.length;
    return inserted > LIMITS.totalCharacters ? { message: 'variables and files add up to more than 1 MB' } : part;
  }

  async function lookUp([whole, file, name, fallback]: RegExpMatchArray): Promise<Part[]> {
    if (file) return [count(await readFile(file))];
    if (!name) return [whole === '$${' ? '${' : { message: MALFORMED }];
    const value = Object.hasOwn(env, name) ? env[name] : undefined;
    if (!value && fallback !== undefined) return expand(fallback);
    if (value !== undefined) return [count(dropLineEnd(value))];
    return [{ missing: name, message: `the environment variable ${name} is not set; set it, or write the value here` }];
  }

  async function expand(text: string): Promise<Part[]> {
    const parts: Part[] = [];
    let done = 0;
    for (const match of text.matchAll(REFERENCE)) {
      parts.push(text.slice(done, match.index), ...(await lookUp(match)));
      done = match.index + match[0].length;
    }
    return [...parts, text.slice(done)];
  }

  async function walk(value: unknown, path: KeyPath): Promise<unknown> {
    if (typeof value === 'string') {
      const parts = await expand(value);
      const fill = (filler: string) => parts.map((part) => (typeof part === 'string' ? part : filler)).join('');
      if (fill('').length > LIMITS.characters) {
        parts.splice(0, parts.length, { message: `has more than ${LIMITS.characters} characters once filled in` });
      }
      const faults = new Map(parts.filter((part) => typeof part !== 'string').map((part) => [part.message, part]));
      for (const fault of faults.values()) gaps.push({ ...fault, path, fill });
      return fill('');
    }
    if (!isBlock(value) && !Array.isArray(value)) return value;
    const entries: [string | number, unknown][] = [];
    for (const [key, item] of Array.isArray(value) ? value.entries() : Object.entries(value)) {
      entries.push([key, await walk(item, [...path, key])]);
    }
    return Array.isArray(value) ? entries.map(([, item]) => item) : Object.fromEntries(entries);
  }

  return { value: (await walk(input, [])) as Block, gaps, files: [...files.keys()] };
}
