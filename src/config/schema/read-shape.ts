import { distance } from 'fastest-levenshtein';
import type { z } from 'zod';
import type { KeyPath, Problem } from '../config-error.js';

type Issue = z.core.$ZodIssue;

const KINDS: Readonly<Record<string, string>> = {
  object: 'a block of keys and values',
  record: 'a block of names and values',
  array: 'a list, with "- " before each entry',
};

/** Says what was probably meant, or else what the choices are. */
export function suggest(given: string, known: readonly string[]): string {
  const plain = (word: string): string => word.toLowerCase().replace(/[-_]/g, '');
  const [best] = known
    .map((word) => ({ word, steps: distance(plain(word), plain(given)) }))
    .sort((a, b) => a.steps - b.steps);
  return best && best.steps <= Math.min(3, Math.max(1, best.word.length / 3))
    ? `did you mean ${best.word}?`
    : `use one of ${known.join(', ')}`;
}

const isOtherKind = (issue: Issue): boolean =>
  issue.path.length === 0 &&
  (issue.code === 'invalid_type' ||
    (issue.code === 'invalid_union' && issue.errors.every((branch) => branch.some(isOtherKind))));

function describe(issue: Issue, parent: KeyPath): Problem[] {
  const path = [...parent, ...(issue.path as KeyPath)];
  const one = (message: string): Problem[] => [{ path, message }];
  if (issue.code === 'unrecognized_keys') {
    const known = issue.message.split(' ').filter((key) => key !== '$schema');
    return issue.keys.map((key) => ({ path: [...path, key], message: `is not a known key; ${suggest(key, known)}` }));
  }
  if (issue.code === 'invalid_key') return one(`this name ${issue.issues[0]?.message}`);
  if (issue.code !== 'custom' && issue.input === undefined) return one('is required; add it');
  if (issue.input === null) return one('has no value; give it one or remove the key');
  switch (issue.code) {
    case 'invalid_value':
      return one(
        `is not a known value; ${suggest(typeof issue.input === 'string' ? issue.input : '', issue.values.map(String))}`,
      );
    case 'invalid_type':
      return one(`must be ${KINDS[issue.expected] ?? issue.expected}`);
    case 'invalid_union': {
      if (issue.message.startsWith('must be') && isOtherKind({ ...issue, path: [] })) return one(issue.message);
      const branch = issue.errors.find((issues) => !issues.some(isOtherKind)) ?? issue.errors.at(-1) ?? [];
      return branch.flatMap((inner) => describe(inner, path));
    }
    default:
      return one(issue.message);
  }
}

/** Parses a config, or rules that are given in code. On failure it adds to `problems`, in words for the person who wrote the file. */
export function readShape<Schema extends z.ZodType>(
  schema: Schema,
  value: unknown,
  problems: Problem[],
): z.output<Schema> | undefined {
  const result = schema.safeParse(value, { reportInput: true });
  for (const problem of result.error?.issues.flatMap((issue) => describe(issue, [])) ?? []) problems.push(problem);
  return result.data;
}

/** A fault in one part must not hide the faults of another, so each well-formed part is checked further. */
export const wellFormed = <Schema extends z.ZodType>(schema: Schema, value: unknown): z.output<Schema> | undefined =>
  schema.safeParse(value).data;

/** Each key of a block that is well formed. Those that hold many blocks are left to the caller, who takes them one by one. */
export function wellFormedKeys<Schema extends z.ZodObject>(
  schema: Schema,
  fields: Readonly<Record<string, unknown>>,
): Partial<z.output<Schema>> {
  const keys = Object.entries(schema.shape).filter(([key]) => !['providers', 'routes', 'sites'].includes(key));
  return Object.fromEntries(keys.map(([key, part]) => [key, wellFormed(part, fields[key])])) as Partial<
    z.output<Schema>
  >;
}
