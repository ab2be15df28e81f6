import { lstatSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { ConfigError, formatProblem } from '../config/config-error.js';
import { defaultConfigFile, resolveSource } from '../config/load-config.js';
import { parseYaml } from '../config/read/parse-yaml.js';
import { suggest } from '../config/schema/read-shape.js';
import { STARTERS, type Starter, writeStarterConfig } from '../config/starter-config.js';
import { formatUrlsToRegister } from '../config/urls-to-register.js';
import { asPlainText } from '../telemetry/plain-text.js';
import { UsageError } from './usage-error.js';

type Key = keyof Starter;

const QUESTIONS: Readonly<Record<Key, string>> = {
  preset: `Provider (${Object.keys(STARTERS).join(', ')})`,
  publicUrl: 'URL that browsers use',
  issuer: 'Issuer URL',
  clientId: 'Client id',
  app: "The app's build folder or URL",
  api: 'An API, as PATH=URL',
};
const KEYS = Object.keys(QUESTIONS) as Key[];

const complete = (answers: Partial<Starter>): Starter => ({
  preset: 'generic',
  publicUrl: 'http://localhost:8080',
  issuer: STARTERS[answers.preset ?? 'generic'].issuer,
  clientId: 'CLIENT_ID',
  app: 'http://localhost:5173',
  api: '/api=http://localhost:3000',
  ...answers,
});

const load = async (file: string, answers: Partial<Starter>) =>
  resolveSource(file, parseYaml(writeStarterConfig(complete(answers))), {
    env: { ...process.env, OIDC_CLIENT_SECRET: 'not needed yet' },
  });

/** What the loader would say of a config with this one answer. */
async function findFault(file: string, key: Key, answer: string, { preset }: Partial<Starter>) {
  if (key === 'preset') {
    return Object.hasOwn(STARTERS, answer) ? undefined : `is not known; ${suggest(answer, Object.keys(STARTERS))}`;
  }
  if (key === 'api' && !answer.includes('=')) return 'must be PATH=URL, such as /api=http://localhost:3000';
  try {
    await load(file, { preset: preset ?? 'generic', [key]: answer });
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return error.problems.map(({ path, message }) =>
      path.at(-1) === key ? message : formatProblem({ path, message }),
    )[0];
  }
}

async function ask(file: string, answers: Partial<Starter>): Promise<void> {
  const terminal = createInterface({ input: process.stdin, output: process.stdout });
  const lines = terminal[Symbol.asyncIterator]();
  for (const key of KEYS) {
    while (answers[key] === undefined) {
      const example = complete(answers)[key];
      terminal.setPrompt(`${QUESTIONS[key]} [${example}]: `);
      terminal.prompt();
      const line = await lines.next();
      if (line.done) throw new Error('stopped; nothing was written');
      const answer = line.value.trim();
      if (!answer) break;
      const fault = await findFault(file, key, answer, answers);
      if (fault) console.log(`  ${asPlainText(fault)}`);
      else Object.assign(answers, { [key]: answer });
    }
  }
  terminal.close();
}

export async function run(file = defaultConfigFile(), options: Partial<Starter> = {}): Promise<void> {
  if (/\.jsonc?$/i.test(file)) throw new UsageError(`init writes YAML, so ${file} needs a name that ends in .yaml`);
  if (lstatSync(file, { throwIfNoEntry: false })) {
    throw new UsageError(`${file} exists and is never overwritten; name another file`);
  }
  const answers = { ...options };
  for (const key of KEYS) {
    const fault = answers[key] !== undefined && (await findFault(file, key, answers[key], answers));
    if (fault) throw new UsageError(`--${key.replace(/[A-Z]/, '-$&').toLowerCase()}: ${fault}`);
  }
  if (process.stdin.isTTY && process.stdout.isTTY) await ask(file, answers);

  const config = await load(file, answers);
  writeFileSync(file, writeStarterConfig(complete(answers)), { flag: 'wx' });
  const examples = (['issuer', 'clientId'] as const).filter(
    (key) => !answers[key] && !(key === 'issuer' && (answers.preset === 'google' || answers.preset === 'github')),
  );
  const argument = file === defaultConfigFile() ? '' : ` ${asPlainText(file)}`;
  console.log(`Wrote ${asPlainText(file)}.${examples.length > 0 ? ` Replace the example ${examples.join(' and ')} in it.` : ''}

Register a confidential client with the authorization code flow at your provider:
${config.providers.map((provider) => formatUrlsToRegister(config, provider)).join('\n')}

Then set the variable OIDC_CLIENT_SECRET to its secret, and run:
  coatcheck check${argument}
  coatcheck serve${argument}`);
}
