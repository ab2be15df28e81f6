import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { loadConfig } from '../../src/config/load-config.js';
import { parseConfig } from '../../src/config/parse-config.js';
import { DIALECTS } from '../../src/endpoints/dialects.js';
import { STANDARD } from '../../src/endpoints/endpoints.js';
import { tempFolder } from '../support/temp.js';
import { load, MINIMAL, portable, SECRET } from './fixtures.js';

const CLEAN = `${MINIMAL}    label: Café
    scopes: [openid, email]
    userinfo: false
workers: 2
routes:
  - path: /api
    api: http://orders:3000/v1
`;
const JSON_TEXT = JSON.stringify(parse(CLEAN), null, '\t');
const utf16 = (text) => Buffer.from(text, 'utf16le');
const withSecret = (written) => MINIMAL.replace(SECRET, () => written);

describe('a config as people save it gives the same result as a clean file', () => {
  test.each([
    ['a byte-order mark', `\uFEFF${CLEAN}`],
    ['UTF-16 LE', utf16(`\uFEFF${CLEAN}`)],
    ['UTF-16 BE', utf16(`\uFEFF${CLEAN}`).swap16()],
    ['UTF-16 without a mark', utf16(CLEAN)],
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['CR', CLEAN.replaceAll('\n', '\r')],
    ['document markers', `---\n${CLEAN}...\n`],
    ['scopes as one string', CLEAN.replace('[openid, email]', 'openid email')],
    ['trailing slashes', CLEAN.replace(/(shop\.example\.com|\/api|\/v1)$/gm, '$1/')],
    ['a whole number with a point', CLEAN.replace('workers: 2', 'workers: 2.0')],
    ['a flag as "no"', CLEAN.replace('false', 'no')],
    ['JSON', JSON_TEXT, { name: 'a.json' }],
    ['JSON under a YAML name', JSON_TEXT],
    ['JSON with comments and trailing commas', `// a\n${JSON_TEXT.replace(/\n\t*[\]}]/g, ', /* b */$&')}`],
    [
      'numbers and booleans from the environment',
      CLEAN.replace('false', '${U}').replace('workers: 2', 'workers: ${W}'),
      { env: { U: 'FALSE', W: '2\r' } },
    ],
    ['a secret file that ends in a newline', CLEAN.replace(SECRET, '${file:s}'), { files: { s: `${SECRET}\n` } }],
    [
      'a secret file from PowerShell',
      CLEAN.replace(SECRET, '${file:s}'),
      { files: { s: utf16(`\uFEFF${SECRET}\r\n`) } },
    ],
  ])('%s', async (_name, content, options = {}) => {
    const [clean, variant] = [await load(CLEAN), await load(content, options)];
    expect(variant.problems).toEqual([]);
    expect(portable(variant.config)).toEqual(portable(clean.config));
    expect(variant.config.providers[0]).toMatchObject({ label: 'Café', clientSecret: SECRET, userinfo: false });
  });

  test.each(['42', '007', '123456789012345678901234567890', '1e3', '0x1F', '1.10', '1234.5678901234567890123', '-0'])(
    'the unquoted id %s is kept exactly',
    async (id) => {
      const { config } = await load(MINIMAL.replace('clientId: shop', `clientId: ${id}`));
      expect(config.providers[0].clientId).toBe(id);
    },
  );

  test('a long id is kept exactly as a JSON number', async () => {
    const { config } = await load(JSON_TEXT.replace('"shop"', '123456789012345678901234567890'));
    expect(config.providers[0].clientId).toBe('123456789012345678901234567890');
  });

  test("a dev user's claims keep their types", async () => {
    const claims = '{a: 1, b: 1.50, c: True, d: "7", e: [2, null], f: 007}';
    const { config } = await load(`${MINIMAL}dev: {users: [{username: 1, password: 2, claims: ${claims}}]}`);
    expect(config.dev.users[0].claims).toEqual({ a: 1, b: 1.5, c: true, d: '7', e: [2, null], f: '007' });
  });

  test('a merged anchor gives its keys, and the own ones win', async () => {
    const { config } = await load(`${MINIMAL}routes:
  - &first { path: /a, api: 'http://a', require: { roles: admin } }
  - { path: /b, <<: *first }`);
    expect(config.routes[1]).toMatchObject({ path: '/b', access: { requirements: [{ roles: ['admin'] }] } });
  });
});

describe('substitution', () => {
  test.each([
    ['a${A}b${A}', 'axbx'],
    ['${EMPTY:-d}${UNSET:-e}${A:-f}', 'dex'],
    ['${UNSET:-${A}}', 'x'],
    ['${UNSET:-${file:s}}', '${A} from a file'],
    ['$${A}$A$$', '${A}$A$$'],
    ['${STRUCTURE}', '"\nworkers: ${A}'],
    ['${constructor:-own}', 'own'],
  ])('%s', async (written, expected) => {
    const env = { A: 'x', EMPTY: '', STRUCTURE: '"\nworkers: ${A}' };
    const { config } = await load(withSecret(written), { env, files: { s: '${A} from a file' } });
    expect(config.providers[0].clientSecret).toBe(expected);
  });

  test('the config and its secret files are private', async () => {
    const { config, folder } = await load(withSecret('${file:keys/s}'), { files: { 'keys/s': SECRET } });
    expect(config.privateFiles).toEqual(
      expect.arrayContaining([join(folder, 'coatcheck.yaml'), join(folder, 'keys/s')]),
    );
  });

  test('COATCHECK_CONFIG names the default file', async () => {
    const env = { COATCHECK_CONFIG: join(tempFolder({ other: MINIMAL }), 'other') };
    expect((await loadConfig(undefined, { env })).publicUrl).toBe('https://shop.example.com');
  });

  test('what adjust replaces needs no variable', async () => {
    const adjust = (raw) => ({ ...raw, providers: parse(MINIMAL).providers });
    expect((await load(withSecret('${UNSET}'), { adjust })).config.providers[0].clientSecret).toBe(SECRET);
  });

  const UNSET = `${withSecret('${SECRET}')}listen: \${PORT}
tls: { cert: a.pem, key: '\${KEY_FILE}' }
session: { store: '\${REDIS_URL}', keys: ['\${file:key}'], idleTimeout: '\${IDLE}' }
routes:
  - { path: /api, api: 'http://orders:\${ORDERS_PORT}/v1', provider: '\${PROVIDER}' }
  - { path: /, app: ./dist }
`;

  test('withoutSecrets needs no variable or file, and says which other values it stood in for', async () => {
    const { config, warnings } = await load(UNSET, { withoutSecrets: true });
    expect(config.routes[0].upstreams[0]).toMatch(/^http:\/\/orders:\d+\/v1$/);
    expect(config.session.idleTimeout).toBe(3_600_000);
    expect(warnings.map((line) => line.split(': ')[1])).toEqual([
      'listen',
      'tls.key',
      'session.idleTimeout',
      'routes[0].api',
      'routes[0].provider',
    ]);
  });

  test('withoutSecrets still finds other problems', async () => {
    const { problems } = await load(`${UNSET}workers: \${oops`, { withoutSecrets: true });
    expect(problems).toEqual([expect.stringMatching(/^13: workers: has a "\$\{" that starts no/)]);
  });

  test('each unset variable gets one complaint, beside all other problems', async () => {
    const { problems } = await load(UNSET);
    expect(problems.map((line) => line.replace(/ \/\S+|;.*/g, ''))).toEqual([
      '6: providers.main.clientSecret: the environment variable SECRET is not set',
      '7: listen: the environment variable PORT is not set',
      '8: tls.key: the environment variable KEY_FILE is not set',
      '8: tls.cert: the file does not exist',
      '9: session.store: the environment variable REDIS_URL is not set',
      '9: session.keys[0]: the file does not exist',
      '9: session.idleTimeout: the environment variable IDLE is not set',
      '11: routes[0].api: the environment variable ORDERS_PORT is not set',
      '11: routes[0].provider: the environment variable PROVIDER is not set',
      '12: routes[1].app: the folder does not exist',
    ]);
  });
});

describe('problems', () => {
  test("all come at once in the order of the file, a missing key on its parent's line", async () => {
    const { problems } = await load(`workers: many\n${MINIMAL.replace('clientId', 'clientID')}workers: 1\n`);
    expect(problems).toEqual([
      '1: workers: must be a number from 1 to 256, or `auto`',
      '4: providers.main.clientId: is required; add it',
      '6: providers.main.clientID: is not a known key; did you mean clientId?',
      '8: workers: is given twice, first on line 1; keep one',
    ]);
  });

  test.each([
    ['an empty file', '', /^is empty; `coatcheck init`/],
    ['only comments', '// nothing\n', /^is empty/],
    ['a list', '\n- a', /^2: must hold keys and values/],
    ['a tab', MINIMAL.replace('    clientSecret', '\tclientSecret'), /^6: .*a tab indents/],
    ['a pasted no-break space', MINIMAL.replace('    clientSecret', '\u00a0   clientSecret'), /^6: .*no-break space/],
    ['a Markdown fence', `\`\`\`yaml\n${MINIMAL}\`\`\``, /^1: .*Markdown fence/],
    ['two documents', `${MINIMAL}---\nworkers: 1`, /^7: .*second document/],
    ['Latin-1', Buffer.from(`${MINIMAL}    label: Café`, 'latin1'), /^7: .*save it as UTF-8/],
    ['a bare variable in brackets', `${MINIMAL}    scopes: [\${A}]`, /^7: .*put "\$\{VAR\}" in quotes/],
    ['__proto__', `${MINIMAL}__proto__: { workers: 3 }`, /^7: __proto__: cannot be a key/],
    ['__proto__ in JSON', JSON_TEXT.replace('{', '{"__proto__": {},'), /^1: __proto__: cannot be a key/],
    ['a duplicate in JSON', JSON_TEXT.replace('{', '{"workers": 1,'), /workers: is given twice, first on line 1/],
    ['a missing comma in JSON', JSON_TEXT.replace(`${SECRET}",`, `${SECRET}"`), /^8: is not valid JSON: a comma/],
    ['a provider named by digits', MINIMAL.replace('main', '2'), /^3: providers.2: cannot be a name/],
    ['a control character', `${MINIMAL}"\\e[2J": 1`, /^7: \\u001b\[2J: is not a known key/],
    [
      'an unknown csp.extends',
      `${MINIMAL}routes: [{ path: /, app: 'http://a', csp: { extends: strikt } }]`,
      /^7: routes\[0\].csp.extends: .*did you mean strict\?/,
    ],
  ])('%s gets its cause', async (_name, content, expected) => {
    expect((await load(content)).problems).toEqual([expect.stringMatching(expected)]);
  });

  test.each([
    ...['*', '!', '&', '@', '|', '"', "'", '[', '{', '{a,', '"\\', 'a: ', '${', '- '].map((start) =>
      withSecret(start + SECRET),
    ),
    MINIMAL.replace('clientSecret: ', 'clientSecret:'),
    `providers: {main: {clientSecret:${SECRET}}}`,
    `{"clientSecret": ${SECRET}}`,
    `${MINIMAL}    privateKey: ${SECRET}`,
    `${MINIMAL}session: { keys: ${SECRET}, store: 'redis://:${SECRET}@' }`,
    MINIMAL.replace('id.example', `me:${SECRET}@id.example`),
  ])('a mistake at a secret has a line and does not show the secret (%#)', async (content) => {
    const { problems } = await load(content);
    expect(problems[0]).toMatch(/^\d+: /);
    expect(problems.join()).not.toContain('hunter');
  });

  test('routes may share a path only for other hosts or methods', async () => {
    const routes = ['/a', '/a, methods: GET', '/a, host: b', '/a, methods: PUT HEAD', '/a', '/A, methods: POST'];
    const { problems } = await load(
      `${MINIMAL}routes:\n${routes.map((keys) => `- {api: http://a, path: ${keys}}\n`).join('')}`,
    );
    expect(problems.map((line) => line.split(';')[0])).toEqual([
      '11: routes[3].path: is already taken by routes[1]',
      '12: routes[4].path: is already taken by routes[0]',
      '13: routes[5].path: is already taken by routes[0]',
    ]);
  });

  test('what is not a file is refused without being read', async () => {
    const folder = tempFolder();
    execFileSync('mkfifo', [join(folder, 'pipe')]);
    await expect(loadConfig(folder)).rejects.toThrow(`${folder}: is a folder, not a file`);
    await expect(loadConfig(join(folder, 'none'))).rejects.toThrow('none: does not exist');
    await expect(loadConfig(join(folder, 'pipe'))).rejects.toThrow('is a device or pipe');
    expect((await load(withSecret(`\${file:${folder}/pipe}`))).problems[0]).toMatch(/^6: .*is a device or pipe/);
  });
});

test("a callback path cannot take the place of any dialect's endpoint", () => {
  for (const [dialect, endpoints] of Object.entries(DIALECTS)) {
    // The first release let a callback have the paths that the auth0 dialect has gained since.
    for (const { path: callbackPath } of [...STANDARD, ...(dialect === 'auth0' ? [] : endpoints)]) {
      const providers = { main: { issuer: 'https://id.test', clientId: 'a', clientSecret: 'b', callbackPath } };
      expect(() => parseConfig({ publicUrl: 'https://shop.test', dialect, providers }), callbackPath).toThrow(
        'is taken',
      );
    }
  }
});
