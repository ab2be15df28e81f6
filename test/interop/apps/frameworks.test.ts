// Next.js and SvelteKit, each built from the template that its own tool makes.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, parse } from 'node:path';
import { create } from 'sv';
import { expect, it, onTestFinished } from 'vitest';
import { freePort } from '../../support/ports.js';
import { ROOT, runProcess, startProcess } from '../../support/process.js';
import { tempFolder } from '../../support/temp.js';
import { MODULES, visitRecipe } from './recipe.js';

const SLOW = { timeout: 300_000 };

async function build(cwd: string, modules: string, program: string) {
  symlinkSync(modules, join(cwd, 'node_modules'));
  // Vitest's NODE_ENV would make the build a development one.
  const env = { NODE_ENV: undefined, NEXT_TELEMETRY_DISABLED: '1' };
  const { status, output } = await runProcess(process.execPath, [join(modules, program), 'build'], { cwd, env });
  expect(status, output).toBe(0);
}

async function buildSvelteKit(adapter: string, options = '') {
  const cwd = tempFolder();
  create({ cwd, name: 'demo', template: 'demo', types: 'none' });
  const config = join(cwd, 'vite.config.js');
  const stock = readFileSync(config, 'utf8');
  writeFileSync(config, stock.replace('adapter-auto', adapter).replace('adapter()', `adapter(${options})`));
  await build(cwd, MODULES, 'vite/bin/vite.js');
  return join(cwd, 'build');
}

/** The reload must bring the page's own HTML: a router in the browser could hide that it got the home page. */
async function reloadAndGetLost({ page, url }, about: string, notFound: string) {
  const reloaded = await page.reload();
  expect([reloaded.status(), page.url()]).toEqual([200, `${url}/about`]);
  expect(await reloaded.text()).toContain(about);
  expect(reloaded.headers()['content-security-policy']).toContain("'strict-dynamic'");
  expect((await page.goto(`${url}/no/such/page`)).status()).toBe(404);
  await page.getByText(notFound).first().waitFor();
}

/** Clicks until the page reacts, since a click before hydration does nothing. */
const expectHydration = (button, hasReacted) =>
  expect.poll(() => button.click().then(hasReacted), { timeout: 30_000 }).toBe(true);

it('a Next.js static export reloads a page, knows an unknown one, and hydrates', SLOW, async () => {
  const cwd = tempFolder({
    'app/about/page.js': `'use client';
      import Link from 'next/link';
      import { useState } from 'react';
      export default function About() {
        const [liked, setLiked] = useState(false);
        return <main>About us <button onClick={() => setLiked(true)}>{liked ? 'Liked' : 'Like'}</button> <Link href="/">Home</Link></main>;
      }`,
  });
  cpSync(join(MODULES, 'create-next-app/dist/templates/app-empty/js'), cwd, { recursive: true });
  // Turbopack follows the link to node_modules only within its root.
  const config = { output: 'export', turbopack: { root: parse(cwd).root } };
  writeFileSync(join(cwd, 'next.config.mjs'), `export default ${JSON.stringify(config)};`);
  await build(cwd, join(ROOT, 'examples/nextjs/node_modules'), 'next/dist/bin/next');

  const tab = await visitRecipe('Next.js, static export', { './out': join(cwd, 'out') }, '/about');
  const { page } = tab;
  await expectHydration(page.getByRole('button'), () => page.getByText('Liked').isVisible());
  await page.evaluate('window.sameDocument = true');
  await page.getByText('Home').click();
  await page.getByText('Hello World!').waitFor();
  expect(await page.evaluate('window.sameDocument')).toBe(true);
  await page.goBack();
  await reloadAndGetLost(tab, 'About us', 'This page could not be found');
  expect(tab.consoleErrors).toEqual([]);
});

it('a SvelteKit static export reloads a page, knows an unknown one, and hydrates', SLOW, async () => {
  const folder = await buildSvelteKit('adapter-static', "{ fallback: '404.html' }");
  const tab = await visitRecipe('SvelteKit, static export', { './build': folder });
  const { page } = tab;
  const hasCounted = async () => (await page.textContent('.counter strong:not(.hidden)')) !== '0';
  await expectHydration(page.getByLabel('Increase the counter by one'), hasCounted);
  await page.getByRole('link', { name: 'About' }).click();
  await page.getByText('About this app').waitFor();
  await reloadAndGetLost(tab, 'About this app', 'Not Found');
});

it('SvelteKit on Node takes a form action, and keeps its own cookie', SLOW, async () => {
  const port = await freePort();
  const env = { HOST: '127.0.0.1', PORT: String(port) };
  const server = startProcess(process.execPath, [await buildSvelteKit('adapter-node')], { env });
  onTestFinished(() => server.stop());
  await server.waitForLine('Listening on');

  const addresses = { 'http://sveltekit:3000': `http://127.0.0.1:${port}` };
  const { page } = await visitRecipe('SvelteKit with form actions', addresses, '/sverdle');
  // SvelteKit adds this element once it has hydrated.
  await page.locator('#svelte-announcer').waitFor({ state: 'attached' });
  for (const letter of 'coats') await page.click(`[data-key=${letter}]`);
  const posted = page.waitForResponse((response) => response.request().method() === 'POST');
  await page.click('[data-key=enter]');
  expect(await (await posted).json()).toMatchObject({ type: 'success' });
  await page.reload();
  const guess = await page
    .locator('.row')
    .first()
    .locator('input')
    .evaluateAll((all) => all.map(({ value }) => value));
  expect(guess.join('')).toBe('coats');
});
