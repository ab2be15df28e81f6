// The package as a user gets it: packed or from git, in an empty project.
import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { launchChromium, openContext } from '../support/chromium.js';
import { startDev } from '../support/dev.js';
import { ROOT, runProcess } from '../support/process.js';
import { pickUser } from '../support/provider-pages.js';
import { tempFolder } from '../support/temp.js';

const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const entries = Object.keys(manifest.exports).map((path) => path.replace('.', manifest.name));
const modules = entries.filter((entry) => !entry.endsWith('.json'));
const INSTALL = ['install', '--prefer-offline', '--no-audit', '--no-fund'];

// `npm test` leaves settings for its own project in these.
const env = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(package|lifecycle|config_local_prefix)/.test(name))
    .map((name) => [name, undefined]),
);

async function run(cwd, command, ...args) {
  const { status, stdout, output } = await runProcess(command, args, { cwd, env });
  expect(status, `${command} ${args.join(' ')}\n${output}`).toBe(0);
  return stdout.trim();
}

/** Packing builds, which would empty the dist/ that other suites are using. */
async function copyCheckout() {
  const copy = tempFolder();
  const files = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of files.split('\0')) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(copy, file));
  }
  return copy;
}

const SOURCES = {
  async 'a tarball'(copy) {
    symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
    return join(copy, (await run(copy, 'npm', 'pack', '--silent')).split('\n').at(-1));
  },
  async git(copy) {
    const author = ['-c', 'user.name=Test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
    await run(copy, 'git', 'init');
    await run(copy, 'git', 'add', '.');
    await run(copy, 'git', ...author, 'commit', '-m', 'Copy');
    return `git+${pathToFileURL(copy)}`;
  },
};

// Each expected error proves that the type beside it has not decayed to `any`.
const FRONT_END = `
import { createClient } from 'coatcheck/browser';
import { AuthProvider, HasRole, RequireSignIn, useAuth } from 'coatcheck/react';
const state = createClient({ provider: 'main' }).getState();
export const sub: string = state.status === 'signed-in' ? state.user.sub : '';
// @ts-expect-error
state.user.sub;
const Name = () => <p>{useAuth().user?.name}</p>;
export const app = <AuthProvider initialUser={{ sub }}><RequireSignIn><Name /></RequireSignIn></AuthProvider>;
// @ts-expect-error
export const roleless = <HasRole />;`;
const BACK_END = `
import { createServer } from 'node:http';
import { createGateway, loadConfig } from 'coatcheck';
${modules.map((entry, index) => (/\/(browser|react)$/.test(entry) ? '' : `export * as entry${index} from '${entry}';`)).join('\n')}
createServer((await createGateway(await loadConfig())).handle);
// @ts-expect-error
await createGateway({ publicUrl: 'http://localhost' });`;

let browser: Awaited<ReturnType<typeof launchChromium>>;
beforeAll(async () => {
  browser = await launchChromium();
});
afterAll(() => browser?.close());

describe.each(Object.keys(SOURCES))('installed from %s', (source) => {
  const project = tempFolder({ 'package.json': '{ "private": true, "type": "module" }' });
  beforeAll(async () => {
    await run(project, 'npm', ...INSTALL, await SOURCES[source](await copyCheckout()));
  });

  it('holds every file that its README links to', () => {
    const folder = join(project, 'node_modules/coatcheck');
    const links = readFileSync(join(folder, 'README.md'), 'utf8').match(/(?<=\]\()(?!https?:)[^)#]+/g);
    expect(links).toContain('docs/troubleshooting.md');
    expect(links.filter((link) => !existsSync(join(folder, link)))).toEqual([]);
  });

  it('runs the demo, with no React or compiler installed', async () => {
    for (const name of ['react', 'typescript']) expect(existsSync(join(project, 'node_modules', name))).toBe(false);
    expect(await run(project, 'npx', '--no', '--', 'coatcheck', '--version')).toBe(manifest.version);
    const dev = await startDev([], { cwd: project, cli: join(project, 'node_modules/.bin/coatcheck') });
    const { page, consoleErrors, close } = await openContext(browser);
    await page.goto(dev.url);
    await page.click('#sign-in');
    await pickUser(page);
    await page.waitForSelector('#sign-out');
    await page.click('#remote button');
    await expect.poll(() => page.innerText('#remote output')).toMatch(/200 OK.*alice/s);
    expect(consoleErrors).toEqual([]);
    await Promise.all([close(), dev.process.stop()]);
  });

  it('loads every export, and its types compile strictly with skipLibCheck off', async () => {
    const peers = ['react', '@types/react', '@types/node'];
    await run(project, 'npm', ...INSTALL, ...peers.map((name) => `${name}@${manifest.devDependencies[name]}`));
    const script = `for (const entry of ${JSON.stringify(entries)}) {
      const loaded = await import(entry, entry.endsWith('.json') ? { with: { type: 'json' } } : undefined);
      if (Object.keys(loaded).length > 0) console.log(entry);
    }`;
    expect((await run(project, process.execPath, '--input-type=module', '-e', script)).split('\n')).toEqual(entries);

    const consumers = {
      'front.tsx': [FRONT_END, { module: 'preserve', lib: ['es2022', 'dom'], types: [], jsx: 'react-jsx' }],
      'back.ts': [BACK_END, { module: 'nodenext', lib: ['es2023'], types: ['node'] }],
    };
    for (const [file, [code, options]] of Object.entries(consumers)) {
      const compilerOptions = { strict: true, skipLibCheck: false, noEmit: true, target: 'es2022', ...options };
      writeFileSync(join(project, file), code);
      writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: [file] }));
      await run(project, process.execPath, join(ROOT, 'node_modules/typescript/bin/tsc'));
    }
  }, 180_000);
});
