import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';

/** Runs `coatcheck check` on a config with these providers. */
export async function runCheck(providers, { args = [], env = {} } = {}) {
  const cwd = tempFolder({ 'coatcheck.yaml': JSON.stringify({ publicUrl: 'http://localhost:8080', providers }) });
  const result = await runCli(['check', ...args], { cwd, env });
  return { ...result, section: (title) => result.stdout.split('\n\n').find((text) => text.startsWith(`${title}\n`)) };
}
