// Usage: test.mjs [--interop | --newest-node] [VITEST ARGUMENTS]
// Sets up what the tests need, runs them, and closes with one line of counts.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { installExamplePackages, installRootPackages } from './install-packages.mjs';
import { installPrograms } from './install-programs.mjs';
import { findProgram, NEEDED_BY } from './programs.mjs';
import { ROOT, run, runNode, runNpm } from './run.mjs';

const SUITES = {
  '--interop': { name: 'interop', config: 'vitest.interop.config.ts' },
  '--newest-node': { name: 'newestNode', config: 'vitest.newest-node.config.ts', node: 'node-newest' },
};
const chosen = SUITES[process.argv[2]];
const suite = chosen ?? { name: 'test', config: 'vitest.config.ts' };
const vitestArgs = process.argv.slice(chosen ? 3 : 2);
const skipsFail = process.env.CI === 'true';
const counts = { passed: 0, failed: 0, skipped: 0 };
const failedSteps = [];

/** A step that fails counts as one failure, so that the closing line never looks better than the exit status. */
function step(name, action) {
  console.log(`== ${name}`);
  if (action()) return true;
  failedSteps.push(name);
  counts.failed++;
  return false;
}

function setUp() {
  if (installPrograms(NEEDED_BY[suite.name]).length > 0) {
    console.log(`The suites that need them ${skipsFail ? 'will fail, as CI=true' : 'will be skipped'}.`);
  }
  return installRootPackages();
}

/** Tests start their children with `process.execPath`. The PATH is for those that name `node`. */
function runOnSuitesNode(args) {
  if (!suite.node) return runNode(args);
  const node = findProgram(suite.node);
  if (!node) console.log(`${suite.node} is not installed. Fetching it takes micromamba.`);
  const env = node && { ...process.env, PATH: dirname(node) + delimiter + process.env.PATH };
  return Boolean(node) && run(node, ['--version']) && run(node, args, { env });
}

function runVitest() {
  const report = join(ROOT, 'test-results', `${suite.name}.json`);
  rmSync(report, { force: true });
  console.log('== Vitest');
  const succeeded = runOnSuitesNode([
    ...['node_modules/vitest/vitest.mjs', 'run', '--config', suite.config],
    ...['--reporter=default', '--reporter=json', `--outputFile.json=${report}`, ...vitestArgs],
  ]);

  let failed = 0;
  for (const file of existsSync(report) ? JSON.parse(readFileSync(report, 'utf8')).testResults : []) {
    const count = (status) => file.assertionResults.filter((test) => test.status === status).length;
    counts.passed += count('passed');
    counts.skipped += file.assertionResults.length - count('passed') - count('failed');
    // A file also fails with no failed test: when it does not load, or when a hook throws.
    failed += Math.max(count('failed'), file.status === 'failed' ? 1 : 0);
  }
  // So does a run: on an unhandled error, or when it finds no test.
  counts.failed += Math.max(failed, succeeded ? 0 : 1);
}

if (step('Set-up', setUp)) {
  if (suite.name === 'test') {
    step('Lint', () => runNpm(['run', '--silent', 'lint']));
    step('Type check', () => runNode(['scripts/typecheck.mjs']));
  }
  if (step('Build', () => runNode(['scripts/build.mjs']))) {
    if (suite.name === 'interop') step('Set-up of the examples', installExamplePackages);
    runVitest();
  }
}

if (failedSteps.length > 0) console.log(`Failed steps: ${failedSteps.join(', ')}.`);
if (skipsFail && counts.skipped > 0) {
  console.log('With CI=true, a skipped test counts as failed.');
  counts.failed += counts.skipped;
  counts.skipped = 0;
}
console.log(`${counts.passed} passed, ${counts.failed} failed${counts.skipped ? `, ${counts.skipped} skipped` : ''}`);
process.exitCode = counts.failed > 0 ? 1 : 0;
