import { fetchProgram } from './fetch-programs.mjs';
import { findProgram, PROGRAMS } from './programs.mjs';
import { run } from './run.mjs';

const column = (names, key) => names.flatMap((name) => PROGRAMS[name][key] ?? []);

/** The words that run a command as root without a question, or undefined. */
function asRoot() {
  if (process.getuid?.() === 0) return [];
  if (findProgram('sudo') && run('sudo', ['-n', 'true'], { stdio: 'ignore' })) return ['sudo', '-n'];
}

function installWithApt(names, root) {
  console.log(`Installing with apt-get, with their services left off: ${column(names, 'apt').join(' ')}`);
  const [command, ...args] = [...root, 'sh', 'scripts/apt-install.sh'];
  const packages = names.map((name) => PROGRAMS[name].apt.join(' '));
  run(command, [...args, column(names, 'debconf').join('\n'), column(names, 'service').join(' '), ...packages]);
}

function printCommands(names) {
  if (process.platform === 'darwin') {
    console.log('With Homebrew, where it has them:');
    for (const formula of column(names, 'brew')) console.log(`  brew install ${formula}`);
    return;
  }
  console.log('On Debian or Ubuntu:');
  for (const answer of column(names, 'debconf')) console.log(`  echo '${answer}' | sudo debconf-set-selections`);
  console.log(`  sudo apt-get install --no-install-recommends ${column(names, 'apt').join(' ')}`);
}

/** Installs those of the programs that are missing where it may, and else says how. Returns the ones still missing. */
export function installPrograms(names) {
  const findMissing = () => names.filter((name) => !findProgram(name));
  const fromDebian = findMissing().filter((name) => PROGRAMS[name].apt);
  const root = fromDebian.length > 0 && findProgram('apt-get') && asRoot();
  if (root) installWithApt(fromDebian, root);
  for (const name of findMissing()) if (PROGRAMS[name].registry) fetchProgram(name);

  const missing = findMissing();
  if (missing.length > 0) {
    console.log(`Not installed: ${missing.join(', ')}.`);
    if (column(missing, 'apt').length > 0) printCommands(missing);
  }
  return missing;
}
