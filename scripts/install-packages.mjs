import { existsSync, lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { ROOT, runNpm } from './run.mjs';

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

/** Compares the lock file with npm's record of what it installed. File times would mislead after a checkout. */
function isInstalled(folder) {
  try {
    const installed = readJson(folder, 'node_modules/.package-lock.json').packages;
    return Object.entries(readJson(folder, 'package-lock.json').packages)
      .filter(([path]) => path.startsWith('node_modules/'))
      .every(([path, wanted]) => (installed[path] ? installed[path].version === wanted.version : wanted.optional));
  } catch {
    return false;
  }
}

/** Runs `npm ci` in a folder whose node_modules is missing or stale. False if that failed. */
export function installPackages(folder, flags = []) {
  if (isInstalled(folder)) return true;
  const modules = join(folder, 'node_modules');
  const name = relative(ROOT, modules);
  // npm ci would empty the folder behind the link, which belongs to another checkout.
  if (lstatSync(modules, { throwIfNoEntry: false })?.isSymbolicLink()) {
    console.error(`${name} differs from package-lock.json, but it is a link and is left as it is.`);
    return true;
  }
  console.log(`Installing ${name} with npm ci.`);
  return runNpm(['ci', '--include=dev', '--no-audit', '--no-fund', ...flags], { cwd: folder });
}

export function installRootPackages() {
  const wanted = readJson(ROOT, 'package.json').engines.node.replace('>=', '');
  if (process.versions.node.localeCompare(wanted, 'en', { numeric: true }) < 0) {
    console.error(`Coatcheck needs Node ${wanted} or later. This is Node ${process.versions.node}.`);
    return false;
  }
  // No dependency needs its install script, and our own `prepare` would build a second time.
  return installPackages(ROOT, ['--ignore-scripts']);
}

/** Installs the packages of each subfolder that has a package.json. */
function installEach(parent, flags) {
  return (existsSync(parent) ? readdirSync(parent) : [])
    .map((name) => join(parent, name))
    .filter((folder) => existsSync(join(folder, 'package.json')))
    .map((folder) => installPackages(folder, flags))
    .every(Boolean);
}

/** For the examples, and for the other people's apps that the interop suite runs. */
export function installExamplePackages() {
  const examples = installEach(join(ROOT, 'examples'));
  return installEach(join(ROOT, 'test/interop'), ['--ignore-scripts']) && examples;
}
