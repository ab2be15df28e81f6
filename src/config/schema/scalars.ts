import ipaddr from 'ipaddr.js';
import { z } from 'zod';

type Scalar = string | number | boolean;

/** What editors can check of a scalar. Text is always one of its types, since it may hold a variable. */
interface Hint {
  readonly pattern?: RegExp;
  readonly types?: readonly ('integer' | 'number' | 'boolean')[];
  readonly minimum?: number;
  readonly maximum?: number;
}

/** Values from the environment are always text, so every scalar is read from its text. */
export function scalar<T>(expected: string, read: (text: string) => T | undefined, hint: Hint = {}) {
  const error = `must be ${expected}`;
  return z
    .union([z.string(), z.number(), z.boolean()], { error })
    .transform((value: Scalar, context): T => {
      const result = read(String(value));
      if (result === undefined) context.addIssue(value === '' ? `is empty; it ${error}` : error);
      return result ?? z.NEVER;
    })
    .meta({ expected, hint: { ...hint, pattern: hint.pattern?.source } });
}

export const matching = (expected: string, pattern: RegExp) =>
  scalar(expected, (value) => (pattern.test(value) ? value : undefined), {
    pattern,
    types: [
      ...(pattern.test('1'.repeat(32)) ? ['number' as const] : []),
      ...(pattern.test('false') ? ['boolean' as const] : []),
    ],
  });

export const text = matching('text', /\S/);
export const filePath = matching('a file path', /^[^\n\0]+$/);
export const name = matching('a name of letters, digits, "-" and "_"', /^[A-Za-z0-9][\w-]*$/);
export const headerName = matching('a header name such as X-User-Id', /^[\w!#$%&'*+.^`|~-]+$/);
export const headerValue = matching('printable ASCII text on one line', /^[\x20-\x7e]+$/);
export const longSecret = matching('32 characters or more (`coatcheck keygen` makes one)', /^.{32,}$/s);

const FLAGS = new Map(
  Object.entries({ true: true, yes: true, on: true, 1: true, false: false, no: false, off: false, 0: false }),
);
export const flag = scalar('true or false', (value) => FLAGS.get(value.trim().toLowerCase()), {
  pattern: new RegExp(`^(${[...FLAGS.keys()].join('|')})$`),
  types: ['boolean'],
});

export const readInteger = (value: string, min: number, max: number): number | undefined =>
  /^\d+(\.0+)?$/.test(value.trim()) && Number(value) >= min && Number(value) <= max ? Number(value) : undefined;

export const integer = (min: number, max: number) =>
  scalar(`a whole number from ${min} to ${max}`, (value) => readInteger(value, min, max), {
    pattern: /^\d+$/,
    types: ['integer'],
    minimum: min,
    maximum: max,
  });

function readQuantity(value: string, units: ReadonlyMap<string, number>): number | undefined {
  const [, amount, unit = ''] = /^(\d{1,12}(?:\.\d+)?) ?([a-z]*)$/.exec(value.trim().toLowerCase()) ?? [];
  const factor = units.get(unit);
  return amount && factor ? Math.round(Number(amount) * factor) : undefined;
}

const MILLISECONDS = new Map(Object.entries({ ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 }));
const BYTES = new Map(Object.entries({ b: 1, kb: 2 ** 10, mb: 2 ** 20, gb: 2 ** 30 }));
const DURATION = /^\d+(\.\d+)? ?(ms|s|m|h|d)$/;
const LONGEST_TIMER = 24 * 864e5;

/** In milliseconds. A bare number is refused: people disagree on its unit. */
export const duration = scalar(
  'a duration above zero with its unit, such as 500ms, 30s, 15m, 8h or 7d',
  (value) => readQuantity(value, MILLISECONDS) || undefined,
  { pattern: DURATION },
);

/** A duration that a timer can hold; a longer one would fire at once. */
export const timeout = scalar(
  'a duration from 1ms to 24d with its unit, such as 500ms, 30s or 15m',
  (value) => {
    const milliseconds = readQuantity(value, MILLISECONDS);
    return milliseconds && milliseconds <= LONGEST_TIMER ? milliseconds : undefined;
  },
  { pattern: DURATION },
);

/** In seconds. A bare number is allowed here, since OpenID Connect defines its unit. */
export const seconds = scalar(
  'a number of seconds or a duration such as 5m',
  (value) => {
    const milliseconds = readQuantity(/^\d+$/.test(value) ? `${value}s` : value, MILLISECONDS);
    return milliseconds === undefined ? undefined : Math.ceil(milliseconds / 1000);
  },
  { pattern: new RegExp(`^\\d+$|${DURATION.source}`), types: ['integer'], minimum: 0 },
);

export const size = scalar('a size with its unit, such as 64kb or 10mb', (value) => readQuantity(value, BYTES), {
  pattern: /^\d+(\.\d+)? ?[kmgKMG]?[bB]$/,
});

export function readHttpUrl(value: string): URL | undefined {
  if (!/^https?:\/\/[^\s?#\\]+$/i.test(value.trim())) return undefined;
  const url = URL.parse(value.trim());
  return url && !url.username && !url.password ? url : undefined;
}

export const httpUrl = scalar(
  'an http:// or https:// URL with no user name, query or fragment',
  (value) => (readHttpUrl(value) ? value.trim() : undefined),
  { pattern: /^https?:\/\/[^\s?#]+$/ },
);

export const origin = scalar('an origin such as https://app.example.com, with no path or wildcard', (value) => {
  const url = readHttpUrl(value);
  return url?.pathname === '/' && !url.host.includes('*') ? url.origin : undefined;
});

export const cidr = scalar('an address or a CIDR range such as 10.0.0.0/8', (value) =>
  /[:]|^\d+(\.\d+){3}(\/|$)/.test(value) && (ipaddr.isValidCIDR(value) || ipaddr.isValid(value)) ? value : undefined,
);

export interface Address {
  readonly host?: string;
  readonly port: number;
}

export const address = scalar(
  'PORT or HOST:PORT, with a port up to 65535',
  (value): Address | undefined => {
    const [, bracketed, host, digits = ''] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d+)$/i.exec(value.trim()) ?? [];
    const port = readInteger(digits, 0, 65535);
    return port === undefined ? undefined : { host: bracketed || host || undefined, port };
  },
  { pattern: /^(\S*:)?\d+$/, types: ['integer'], minimum: 0, maximum: 65535 },
);

/** A list, or its only element by itself. */
export const list = <Item extends z.ZodType>(item: Item, { mayBeEmpty = false } = {}) =>
  z
    .union([z.array(item).min(mayBeEmpty ? 0 : 1, 'is an empty list; fill it or remove the key'), item])
    .transform((value) => (Array.isArray(value) ? value : [value]) as z.output<Item>[]);

/** A list whose elements hold no space or comma, so that it may also be written as one string. */
export const words = <Item extends z.ZodType<unknown, Scalar>>(item: Item, { mayBeEmpty = false } = {}) =>
  z
    .union([z.array(z.union([z.string(), z.number()])), z.string(), z.number()], {
      error: 'must be a list, or one string with spaces between the values',
    })
    .transform(
      (value): z.input<Item>[] => [value].flat().flatMap((part) => String(part).match(/[^\s,]+/g) ?? []) as never,
    )
    .pipe(z.array(item).min(mayBeEmpty ? 0 : 1, 'is empty; fill it or remove the key'))
    .meta({ words: item.meta()?.expected ?? 'text' });

/** An object that refuses unknown keys. The issue's message lists the known ones, for "did you mean". */
export const section = <Shape extends z.ZodRawShape>(shape: Shape) =>
  z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? Object.keys(shape).join(' ') : undefined),
  });
