// An app built with vite-plugin-pwa: as it comes, and with the recipe of the docs.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launchChromium, openContext } from '../support/chromium.js';
import { startStack } from '../support/gateway.js';
import { ROOT, runCli, runProcess } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { pickUser } from '../support/provider-pages.js';
import { tempFolder } from '../support/temp.js';

const APP = join(import.meta.dirname, 'pwa');
const [RECIPE] = /^VitePWA\(.*?^\}\)/ms.exec(readFileSync(join(ROOT, 'docs/recipes.md'), 'utf8'));

async function buildAndServe(plugin: string) {
  if (!existsSync(join(APP, 'node_modules'))) throw new Error('Run npm run test:interop, which installs the app.');
  const folder = tempFolder();
  const script = `import { build } from 'vite'; import { VitePWA } from 'vite-plugin-pwa';
    await build({ plugins: [${plugin}], build: { outDir: ${JSON.stringify(folder)} } });`;
  const built = await runProcess(process.execPath, ['--input-type=module', '--eval', script], { cwd: APP });
  expect(built.status, built.output).toBe(0);
  const stack = await startStack({ config: { routes: [{ path: '/', app: folder }] } });
  const file = join(tempFolder(), 'coatcheck.json');
  writeFileSync(file, JSON.stringify(stack.settings));
  return { ...stack, checked: (await runCli(['check', '--offline', file])).stdout };
}

describeWith('chromium', 'vite-plugin-pwa', () => {
  let browser: Awaited<ReturnType<typeof launchChromium>>;
  let stock: Awaited<ReturnType<typeof buildAndServe>>;
  let mended: typeof stock;

  beforeAll(async () => {
    [browser, stock, mended] = await Promise.all([launchChromium(), buildAndServe('VitePWA()'), buildAndServe(RECIPE)]);
  });
  afterAll(() => browser?.close());

  const shows = (page, text) => page.waitForSelector(`p:text-is("${text}")`);
  const statusOf = (page) => page.evaluate(async () => (await fetch('/bff/user')).status);

  /** Signs in before there is a worker, and then comes under its control. */
  async function open({ url }) {
    const tab = await openContext(browser);
    await tab.page.goto(`${url}/bff/login`);
    await pickUser(tab.page);
    await shows(tab.page, 'alice');
    await tab.page.evaluate(() => navigator.serviceWorker.ready);
    await tab.page.reload();
    await shows(tab.page, 'alice');
    expect(await tab.page.evaluate(() => Boolean(navigator.serviceWorker.controller))).toBe(true);
    return tab;
  }

  test.each([
    ['logout()', () => client.logout()],
    ['logout() before the first check', () => createClient().logout()],
    [
      'a link to bff:logout_url',
      async () => {
        const entries = await (await fetch('/bff/user')).json();
        location.assign(entries.find(({ type }) => type === 'bff:logout_url').value);
      },
    ],
  ])('with the default worker, %s ends the session, and the console says what to change', async (_, signOut) => {
    const { page, consoleErrors } = await open(stock);
    await page.evaluate(signOut);
    await shows(page, 'signed-out');
    expect(await statusOf(page)).toBe(401);
    expect(consoleErrors).toEqual([expect.stringMatching(/worker answered \/bff\/logout.*navigateFallbackDenylist/)]);
  });

  test('with the default worker, a link without the sid signs nobody out', async () => {
    const { page, consoleErrors } = await open(stock);
    for (const path of ['/bff/logout', '/bff/logout?sid=guess', '/bff/login']) {
      await page.goto(stock.url + path);
      await shows(page, 'alice');
    }
    expect(await statusOf(page)).toBe(200);
    expect(consoleErrors.at(-1)).toContain('worker answered /bff/login');
  });

  test('check warns of the default worker, and not of the recipe', () => {
    expect(stock.checked).toContain(
      'sw.js, that answers /bff/login, /bff/logout, /signin-oidc, /signout-callback-oidc',
    );
    expect(mended.checked).toContain('0 warnings');
  });

  test('with the recipe, logout reaches the provider and sign-in keeps a deep link', async () => {
    const { page, consoleErrors, cspViolations } = await open(mended);
    await page.evaluate(() => client.logout());
    await shows(page, 'signed-out');
    expect([page.url(), mended.provider.callsTo('endSession').length]).toEqual([`${mended.url}/`, 1]);
    expect((await page.goto(`${mended.url}/notes/7?q=1#top`)).fromServiceWorker()).toBe(true);
    await page.evaluate(() => client.login());
    await pickUser(page, 'bob');
    await shows(page, 'bob');
    expect([page.url(), consoleErrors, cspViolations]).toEqual([`${mended.url}/notes/7?q=1#top`, [], []]);
  });
});
