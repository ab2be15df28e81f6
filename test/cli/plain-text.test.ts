// Text from outside reaches a terminal only escaped. `sessions`, `check` and the log have their cases in their suites.
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { APPSETTINGS, MINIMAL } from '../config/fixtures.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';

const ODD = 'a\u009b2J\u202e\u2028b';
const ESCAPED = 'a\\u009b2J\\u202e\\u2028b';
const ACTIVE = /[^\P{Cc}\n]|[\u2028\u202e]/u;

test.each([
  ['a key of a config', ['check'], { 'coatcheck.yaml': `${MINIMAL}"${ODD}": 1\n` }],
  ['the name of a file that exists', ['init', ODD], { [ODD]: '' }],
  ['the name of a file that is written', ['init', ODD], {}],
  ['an unknown command', [ODD], {}],
  ['an unknown option', ['keygen', `--${ODD}`], {}],
])('%s is escaped', async (_name, args, files) => {
  const { output } = await runCli(args, { cwd: tempFolder(files) });
  expect(output).toContain(ESCAPED);
  expect(output).not.toMatch(ACTIVE);
});

test.each([ODD, 'a\u202eb'])('import escapes the value %#, and it keeps its meaning', async (clientId) => {
  const cwd = tempFolder({ 'a.json': APPSETTINGS.replace('"ClientId": "shop"', `"ClientId": "${clientId}"`) });
  const { stdout, output } = await runCli(['import', 'a.json'], { cwd });
  expect(parse(stdout).providers.main.clientId).toBe(clientId);
  expect(output).not.toMatch(ACTIVE);
});
