import { isJsonObject, type JsonObject } from '../../http/json.js';
import { ConfigError, type KeyPath, type Problem } from '../config-error.js';

/** Keys and their values. */
export type Block = JsonObject;

export const isBlock = isJsonObject;

export const fieldsOf = (value: unknown): Block => (isBlock(value) ? value : {});

/** The keys that a block has as it is written, before defaults are filled in. */
export const writtenKeysOf = (block: unknown): string[] =>
  isBlock(block) ? Object.keys(block).filter((key) => block[key] !== undefined) : [];

/** A file, parsed to plain values. */
export interface Source {
  readonly value: Block;
  /** Faults that did not stop the parse, such as a duplicate key. */
  readonly problems: readonly Problem[];
  /** What was ignored. */
  readonly warnings?: readonly Problem[];
  /** Gives a problem its line, and its key as the file spells it. */
  locate(problem: Problem): Problem;
}

/** Facts about keys. A key that has none gets that of its nearest parent. */
export class PathMap<Value> {
  private readonly values = new Map<string, Value>();

  set(path: KeyPath, value: Value): void {
    this.values.set(path.join('\0'), value);
  }

  nearest(path: KeyPath): Value | undefined {
    const own = this.values.get(path.join('\0'));
    return own ?? (path.length > 0 ? this.nearest(path.slice(0, -1)) : undefined);
  }
}

/** Ends the parse with one problem. */
export function refuse(line: number | undefined, message: string): never {
  throw new ConfigError([{ path: [], line, message }]);
}
