import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { ConfigError } from '../../src/config/config-error.js';
import { loadConfig } from '../../src/config/load-config.js';
import { tempFolder } from '../support/temp.js';
import { APPSETTINGS, load, MINIMAL, SECRET } from './fixtures.js';

// With its empty claims, this holds 13 values, and a claim lies 5 levels deep.
const withClaims = (claims) => `${MINIMAL}dev: {users: [{username: a, password: b, claims: {${claims}}}]}\n`;
const asJson = (yaml) => JSON.stringify(parse(yaml));
const nested = (depth) => withClaims(`a: ${'['.repeat(depth - 4)}${']'.repeat(depth - 4)}`);
const list = (length, item) => `[${Array(length).fill(item)}]`;

describe('a config at a limit loads, and one just over it does not', () => {
  test.each([
    ['bytes', 2 ** 20, (n) => `${MINIMAL}#`.padEnd(n, 'x'), /larger than 1 MB/],
    ['lines', 100_000, (n) => MINIMAL + '\n'.repeat(n - 6), /more than 100000 lines/],
    ['depth', 32, nested, /^7: is nested more than 32 levels/],
    ['depth in JSON', 32, (n) => asJson(nested(n)), /^1: is nested more than 32 levels/],
    ['a value', 16_384, (n) => withClaims(`a: ${'x'.repeat(n)}`), /^7: has a value of more than 16384/],
    ['a key', 256, (n) => withClaims(`${'x'.repeat(n)}: 1`), /^7: has a key of more than 256/],
    [
      'values, by aliases',
      50_000,
      (n) => withClaims(`a: &a ${list(999, 1)}, b: ${list(48, '*a ')}, c: ${list(n - 49_015, 1)}`),
      /^7: holds more than 50000 values/,
    ],
    ['a value once filled in', 16_384, (n) => withClaims(`a: '\${A}${'x'.repeat(n - 2 ** 13)}'`), /once filled in/],
    ['text from variables', 128, (n) => withClaims(`a: ${list(n, "'${A}'")}`), /add up to more than 1 MB/],
  ])('%s', async (_name, limit, write, expected) => {
    const options = { env: { A: 'x'.repeat(2 ** 13) } };
    expect((await load(write(limit), options)).problems).toEqual([]);
    expect((await load(write(limit + 1), options)).problems).toEqual([expect.stringMatching(expected)]);
  });

  test('routes of an appsettings.json', async () => {
    const write = (n) => {
      const more = Array.from(
        { length: n - 5 },
        (_, i) => `"r${i}": {"ClusterId": "api", "Match": {"Path": "${i}/{*a}"}},`,
      );
      return APPSETTINGS.replace('"routes": {', `$&${more.join('')}`);
    };
    expect((await load(write(500))).config.routes).toHaveLength(498);
    expect((await load(write(501))).problems).toEqual([expect.stringMatching(/more than 500 routes/)]);
  });
});

test.each([
  ['an alias bomb', Array.from({ length: 20 }, (_, n) => `a${n}: &a${n} ${list(9, n ? `*a${n - 1} ` : 1)}`).join('\n')],
  ['an alias of itself', 'a: &a [*a]'],
  ['a merge of itself', 'a: &a {<<: *a}'],
  ['endless brackets', `a: ${'['.repeat(20_000)}`],
  ['endless brackets in JSON', `{"a": ${'['.repeat(1_000_000)}`],
])('%s is refused', async (_name, content) => {
  expect((await load(content)).problems[0]).toMatch(/^\d+: .*(nested more than|holds more than)/);
});

// Each ends in a fault of syntax, which a parser that read on to the end would report.
test.each([
  ['commas', `a: [${','.repeat(1e6)}`, /^1: holds more than 50000 values/],
  ['entries', `a: [${'{},'.repeat(3e5)}`, /^1: holds more than 50000 values/],
  ['entries in JSON', `{"a": [${'1,'.repeat(5e5)}`, /^1: holds more than 50000 values/],
  ['anchors', `a: ${'&a '.repeat(3e5)}[`, /^1: holds more than 400000 words/],
  ['dashes', `${'- '.repeat(5e5)}[`, /^1: is nested more than 32/],
])('1 MB of %s is refused before its end is read', async (_name, content, expected) => {
  expect((await load(content)).problems).toEqual([expect.stringMatching(expected)]);
});

test('many values under long keys are refused', async () => {
  const content = `${`{"${'k'.repeat(256)}":`.repeat(30)}${list(2000, 1)}${'}'.repeat(30)}`;
  expect((await load(content)).problems).toEqual([expect.stringMatching(/^1: has too many values under long keys/)]);
});

test('of countless faults, the first are reported', async () => {
  expect((await load('a: "\\q"\n'.repeat(2000))).problems).toHaveLength(1000);
  const { problems } = await load(`${MINIMAL}routes: ${list(2000, '{}')}`);
  expect([problems.length, problems[0]]).toEqual([1001, 'has 1000 more problems than are listed here']);
});

describe('no input crashes or hangs the loader', () => {
  const file = join(tempFolder(), 'config');
  const RICH = `${MINIMAL}    preset: entra
session: &s { store: 'redis://a:1', keys: ['\${KEY}'] }
admin: { listen: 9000 }
policies: { staff: { roles: [a], maxAge: 5m } }
routes:
  - { path: /a, api: ['http://a'], policy: staff, token: { type: exchange }, methods: GET }
  - { path: /b, grpc: 'http://b', bearer: { audience: b }, tls: { serverName: b }, claimHeaders: { X-A: a } }
  - { path: /, app: 'http://c', csp: { img-src: [a] } }
`;
  const WORDS = ['', 'constructor', '__proto__', 'toString', '${A}', '${file:.}', '${', 'http://[', '/', '{**a}', '<<'];
  const PUNCTUATION = [...'\n\t :-?,[]{}#&*!|>\'"%\\', '*s', '<<: ', '---\n', '/*', '? ', ...WORDS];

  async function expectConfigOrProblems(content, withoutSecrets = false) {
    writeFileSync(file, content);
    const said = [];
    const options = { env: { KEY: 'k'.repeat(32) }, withoutSecrets, onWarning: (line) => said.push(line) };
    const outcome = await loadConfig(file, options).catch((error) => error);
    if (outcome instanceof ConfigError) said.push(outcome.message);
    else if (outcome instanceof Error) throw outcome;
    else expect(outcome.providers.length).toBeGreaterThan(0);
    for (const line of said.join('\n').split('\n').filter(Boolean)) expect(line.startsWith(`${file}:`)).toBe(true);
  }
  const check = (...parts) =>
    fc.assert(fc.asyncProperty(...parts), { seed: 7, numRuns: Number(process.env.FUZZ_RUNS ?? 250) });

  test('the samples that are damaged below do load', async () => {
    const { config } = await load(RICH, { env: { KEY: 'k'.repeat(32) } });
    expect(config.providers[0].clientSecret).toBe(SECRET);
  });

  test('any bytes', () => check(fc.uint8Array(), (bytes) => expectConfigOrProblems(bytes)));

  test('a file with damaged text', () => {
    const edit = fc.tuple(fc.nat(), fc.nat(8), fc.constantFrom(...PUNCTUATION));
    const apply = (text, [at, cut, put]) =>
      text.slice(0, at % text.length) + put + text.slice((at % text.length) + cut);
    return check(fc.constantFrom(RICH, APPSETTINGS), fc.array(edit, { maxLength: 3 }), (text, edits) =>
      expectConfigOrProblems(edits.reduce(apply, text)),
    );
  });

  test('a file with any value in any place', () => {
    const word = fc.constantFrom(...WORDS);
    const value = fc.oneof(word, fc.jsonValue({ maxDepth: 2 }), fc.array(word), fc.dictionary(word, word));
    const samples = fc.constantFrom(RICH, APPSETTINGS.replace(/^ *\/\/.*/m, ''));
    const places = (node) =>
      Object.entries(node).flatMap(([key, item]) => [
        [node, key],
        ...(item && typeof item === 'object' ? places(item) : []),
      ]);
    return check(samples, fc.array(fc.tuple(fc.nat(), value), { maxLength: 3 }), fc.boolean(), (text, edits, lax) => {
      const tree = parse(text);
      const all = places(tree);
      for (const [at, put] of edits) Reflect.set(...all[at % all.length], put);
      return expectConfigOrProblems(JSON.stringify(tree), lax);
    });
  });
});
