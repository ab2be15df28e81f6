import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load-config.js';
import { PRESET_NAMES } from '../../src/config/schema/provider-schema.js';
import { STARTERS, writeStarterConfig } from '../../src/config/starter-config.js';
import { load } from '../config/fixtures.js';
import { CLI, runCli, startProcess } from '../support/process.js';
import { tempFolder } from '../support/temp.js';

const env = { OIDC_CLIENT_SECRET: 'from the environment' };
const loadWritten = (folder) => loadConfig(join(folder, 'coatcheck.yaml'), { env });

test('flags give a config that loads, and the URLs to register', async () => {
  const cwd = tempFolder({ 'my: #site/index.html': '' });
  const flags = '--preset keycloak --public-url https://a.example/shop/ --issuer https://id.example --client-id 007';
  const { status, stdout } = await runCli(['init', ...flags.split(' '), '--app', 'my: #site', '--api', '/v=http://b'], {
    cwd,
  });
  expect(status).toBe(0);
  expect(stdout.match(/https:\S+/g)).toEqual(
    ['signin-oidc', 'signout-callback-oidc', 'bff/backchannel', 'signout-oidc', 'signin-idp'].map(
      (path) => `https://a.example/shop/${path}`,
    ),
  );
  expect(await loadWritten(cwd)).toMatchObject({
    providers: [{ preset: 'keycloak', clientId: '007', clientSecret: env.OIDC_CLIENT_SECRET }],
    routes: [{ path: '/v', upstreams: ['http://b'] }, { folder: join(cwd, 'my: #site') }],
  });
});

test.each(['generic', ...PRESET_NAMES])('the %s config loads, also with its hint switched on', async (preset) => {
  const { issuer, hint } = STARTERS[preset];
  const answers = { publicUrl: 'https://a.example', clientId: 'a', app: 'http://a', api: '/api=http://b' };
  const text = writeStarterConfig({ preset, issuer, ...answers });
  const [plain, hinted] = [await load(text, { env }), await load(text.replace(`# ${hint[1]}`, hint[1]), { env })];
  expect([...plain.problems, ...hinted.problems]).toEqual([]);
  expect(hinted.config.providers).not.toEqual(plain.config.providers);
});

test.each([
  ['http://localhost:3000', true],
  ['unix:/run/app.sock', true],
  ['.', false],
])('the app %s gets preserveHost: %s, and the API never does', async (app, preserveHost) => {
  const answers = { publicUrl: 'https://a.example', issuer: 'https://id.example', clientId: 'a', api: '/api=http://b' };
  const { problems, config } = await load(writeStarterConfig({ preset: 'generic', app, ...answers }), { env });
  expect(problems).toEqual([]);
  expect(config.routes).toMatchObject([{ preserveHost: false }, { preserveHost }]);
});

test.each([
  [[], 2, 'coatcheck.yaml exists and is never overwritten'],
  [['b.yaml', '--preset', 'keycloack'], 2, '--preset: is not known; did you mean keycloak?'],
  [['b.yaml', '--public-url', 'http://a.example'], 2, '--public-url: plain http is for loopback only'],
  [['nowhere/b.yaml'], 1, 'nowhere/b.yaml'],
])('init %j fails in one line and writes nothing', async (args, expected, advice) => {
  const cwd = tempFolder({ 'coatcheck.yaml': 'mine' });
  const { status, stderr } = await runCli(['init', ...args], { cwd });
  expect(status).toBe(expected);
  expect(stderr.trimEnd().split('\n')).toEqual([expect.stringContaining(advice)]);
  expect(readdirSync(cwd)).toEqual(['coatcheck.yaml']);
  expect(readFileSync(join(cwd, 'coatcheck.yaml'), 'utf8')).toBe('mine');
});

/** Runs init in a real terminal, by way of script(1), and types each answer once its prompt shows. */
async function converse(cwd, dialogue) {
  const words = [process.execPath, CLI, 'init', '--client-id', 'shop'];
  const command =
    process.platform === 'darwin' ? ['/dev/null', ...words] : ['-ec', `'${words.join("' '")}'`, '/dev/null'];
  const terminal = startProcess('script', ['-q', ...command], { cwd, stdin: null });
  let seen = 0;
  for (const [prompt, keys] of dialogue) {
    await terminal.waitUntil(prompt, () => terminal.stdout.includes(prompt, seen));
    seen = terminal.stdout.length;
    terminal.stdin.write(keys);
  }
  return terminal.waitForExit();
}

test('on a terminal it asks for the rest, and again after a bad answer', async () => {
  const cwd = tempFolder();
  const { status } = await converse(cwd, [
    ['Provider', 'octa\r'],
    ['did you mean okta?', 'okta\r'],
    ['URL that browsers use', '\r'],
    ['Issuer URL', 'https://id.example\r'],
    ['build folder', '\r'],
    ['An API', '\r'],
  ]);
  expect(status).toBe(0);
  expect(await loadWritten(cwd)).toMatchObject({
    publicUrl: 'http://localhost:8080',
    providers: [{ preset: 'okta', issuer: 'https://id.example', clientId: 'shop' }],
  });
});

test('Ctrl-C at a prompt writes nothing', async () => {
  const cwd = tempFolder();
  expect((await converse(cwd, [['Provider', '\x03']])).status).toBe(1);
  expect(readdirSync(cwd)).toEqual([]);
});
