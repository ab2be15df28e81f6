// Usage: bench.mjs [PART]... or bench.mjs --soak
// Vitest only lends its TypeScript loader and the test fixtures. It and all load run on the first core.
import { availableParallelism } from 'node:os';
import { installRootPackages } from './install-packages.mjs';
import { installPrograms } from './install-programs.mjs';
import { NEEDED_BY } from './programs.mjs';
import { run, runNode } from './run.mjs';

const soak = process.argv[2] === '--soak';
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'bench/vitest.config.ts'];

function runBenchmark(parts) {
  if (process.platform !== 'linux' || availableParallelism() < 2) {
    console.error('The benchmark needs Linux and two cores.');
    return false;
  }
  const files = parts.length > 0 ? parts.map((part) => `${part}.bench.ts`) : ['.bench.ts'];
  return run('taskset', ['-c', '0', process.execPath, ...vitest, ...files]);
}

const ready =
  installPrograms(NEEDED_BY[soak ? 'soak' : 'bench']).length === 0 &&
  installRootPackages() &&
  runNode(['scripts/build.mjs']);
process.exitCode = ready && (soak ? runNode([...vitest, 'soak']) : runBenchmark(process.argv.slice(2))) ? 0 : 1;
