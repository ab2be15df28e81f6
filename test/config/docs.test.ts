import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Ajv } from 'ajv';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { renderReference } from '../../scripts/config-reference.mjs';
import { toJsonSchema } from '../../scripts/config-schema.mjs';
import { configSchema } from '../../src/config/schema/schema.js';
import { ROOT } from '../support/process.js';
import { load, MINIMAL } from './fixtures.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const shipped = JSON.parse(read('coatcheck.schema.json'));
const validate = new Ajv({ allowUnionTypes: true }).compile(shipped);
const minimal = parse(MINIMAL);

test('the JSON Schema and the reference are current (if not: npm run generate)', () => {
  const schema = toJsonSchema(configSchema);
  expect(shipped).toEqual(schema);
  const page = read('docs/configuration.md');
  expect(page).toBe(renderReference(page, schema));
});

test.each([
  ['workers: 4', true],
  ['workers: 0', false],
  ['workers: ${WORKERS:-2}', true],
  ['worker: 4', false],
  ['dialect: ${DIALECT}', true],
  ['dialect: other', false],
  ['log: { access: "false" }', true],
  ['log: { access: maybe }', false],
  ['session: { idleTimeout: 30m }', true],
  ['session: { idleTimeout: 30 }', false],
  ['routes: [{ path: /a, api: [http://a], methods: GET PUT, token: { scopes: [a] } }]', true],
  ['routes: [{ path: /a, api: "orders:3000" }]', false],
  ['routes: [{ path: /a/*, api: http://a }]', false],
  ['routes: [{ api: http://a }]', false],
  ['routes: [{ path: /, app: http://a, csp: { extends: "off", img-src: [a] } }]', true],
  ['routes: [{ path: /, app: http://a, csp: { extends: a } }]', false],
])('the JSON Schema and the loader agree on %s', async (line, valid) => {
  expect(validate(parse(MINIMAL + line))).toBe(valid);
  expect((await load(MINIMAL + line, { env: { DIALECT: 'bff' } })).problems.length === 0).toBe(valid);
});

/** A fragment starts at the top level. Each provider that it names is laid over the minimal one. */
function overMinimal({ providers = { main: {} }, session, ...rest }) {
  const filled = Object.entries(providers).map(([name, keys]) => [name, { ...minimal.providers.main, ...keys }]);
  return { ...minimal, ...rest, providers: Object.fromEntries(filled), session: { keys: '${KEY}', ...session } };
}

// YAML that is no Coatcheck config has a word after the language: ```yaml compose
describe('every YAML block in the docs loads', () => {
  const pages = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)];
  const blocks = pages
    .filter((page) => page.endsWith('.md') && existsSync(join(ROOT, page)))
    .flatMap((page) =>
      [...read(page).matchAll(/^ *```ya?ml *\n([\s\S]*?)^ *```/gm)].map(({ 1: text, index, input }) => [
        `${page}:${input.slice(0, index).split('\n').length}`,
        text,
      ]),
    );

  test.each(blocks)('%s', async (_place, text) => {
    const complete = (raw) => (raw.publicUrl && raw.providers ? raw : overMinimal(raw));
    expect((await load(text, { withoutSecrets: true, adjust: complete })).problems).toEqual([]);
    validate(complete(parse(text, { merge: true })));
    expect(validate.errors).toBeNull();
  });
});
