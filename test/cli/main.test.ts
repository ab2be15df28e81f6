import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { APPSETTINGS, load, MINIMAL, portable, SECRET } from '../config/fixtures.js';
import { ROOT, runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';

test('--version prints the version of the package', async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(await runCli(['--version'])).toMatchObject({ status: 0, stdout: `${version}\n` });
});

test('every command has --help', async () => {
  const { stdout } = await runCli(['--help']);
  const names = stdout.split('Commands:')[1].match(/(?<=^ {2})(?!help)\w+/gm);
  expect(names).toEqual(expect.arrayContaining(['init', 'import', 'keygen']));
  for (const name of names) {
    const usage = expect.stringContaining(`Usage: coatcheck ${name}`);
    expect(await runCli([name, '--help'])).toMatchObject({ status: 0, stdout: usage });
  }
});

test.each([
  [[], 'Usage: coatcheck'],
  [['kegen'], 'Did you mean keygen?'],
  [['import'], 'missing required argument'],
])('the bad usage %j exits with 2', async (args, advice) => {
  expect(await runCli(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(advice) });
});

test('keygen prints a new key that a config takes', async () => {
  const [first, second] = await Promise.all([runCli(['keygen']), runCli(['keygen'])]);
  expect(first.stdout).toMatch(/^[\da-f]{64}\n$/);
  expect(first.stdout).not.toBe(second.stdout);
  expect((await load(`${MINIMAL}session:\n  keys: ${first.stdout}`)).config.session.keys).toEqual([
    first.stdout.trim(),
  ]);
});

const runImport = (text) => runCli(['import', 'a.json'], { cwd: tempFolder({ 'a.json': text }) });

test('import prints YAML that means the same, names a variable for the secret, and lists what it left', async () => {
  const settings = APPSETTINGS.replace('"AllowedHosts": "*"', '"Extra\\nworkers": 9');
  const { status, stdout, stderr } = await runImport(settings);
  expect({ status, stderr }).toEqual({ status: 0, stderr: 'a.json:3: Extra\\u000aworkers: is not carried over\n' });
  expect(stdout).toContain('# - Extra\\u000aworkers: is not carried over');
  expect(stdout).not.toContain(SECRET);
  const imported = await load(stdout, { env: { OIDC_CLIENT_SECRET: SECRET } });
  expect(portable(imported.config)).toEqual(portable((await load(settings)).config));
});

test.each([
  [
    'an access rule that it cannot carry over',
    APPSETTINGS.replace('authPolicy', 'admins'),
    /^a.json:18: .*in code.*\n$/,
  ],
  ['another kind of file', '{"name": "shop"}', /^a.json: is not the appsettings.json.*\n$/],
])('import prints no config for %s', async (_name, text, expected) => {
  expect(await runImport(text)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringMatching(expected) });
});
