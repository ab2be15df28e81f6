// The last release, built from this repository's own history.
import { existsSync, mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, runProcess } from './process.js';

const COMMIT = 'ec555bc';

async function run(problem: string, cwd: string, command: string, args: string[]) {
  const { status, output } = await runProcess(command, args, { cwd });
  if (status !== 0) throw new Error(`${problem}\n${output}`);
}

/** Gives the path of its command. It is built once, into .cache, and uses today's packages. */
export async function buildLastRelease() {
  const folder = join(ROOT, '.cache', `coatcheck-${COMMIT}`);
  if (!existsSync(folder)) {
    // The folder gets its name only once it is whole.
    const draft = `${folder}.part`;
    rmSync(draft, { recursive: true, force: true });
    mkdirSync(draft, { recursive: true });
    const missing = `This needs the commit ${COMMIT}. Run it in a git clone; in a shallow one, run git fetch --unshallow.`;
    await run(missing, ROOT, 'git', ['archive', '--output', join(draft, 'source.tar'), COMMIT]);
    await run(`${COMMIT} cannot be unpacked.`, draft, 'tar', ['-xf', 'source.tar']);
    // Without this, a search for tests or configs under .cache would find the old ones.
    for (const name of ['source.tar', 'test', 'examples', 'biome.json']) rmSync(join(draft, name), { recursive: true });
    symlinkSync('../../node_modules', join(draft, 'node_modules'));
    await run(`${COMMIT} does not build.`, draft, process.execPath, ['scripts/build.mjs']);
    renameSync(draft, folder);
  }
  return join(folder, 'dist/cli/main.js');
}
