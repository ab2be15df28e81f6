import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launchChromium, openContext, screenshot } from '../support/chromium.js';
import { startDev } from '../support/dev.js';
import { startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { describeWith } from '../support/programs.js';
import { ADMIN_TOKEN, openSession, type Stack } from '../support/sessions.js';
import type { Visitor } from '../support/visitor.js';

const AXE = readFileSync(createRequire(import.meta.url).resolve('axe-core/axe.min.js'), 'utf8');
const MARKUP = '<img src=x onerror=alert(1)>';

describeWith('chromium', 'the console in Chromium', () => {
  let browser: Browser;
  let stack: Stack;
  let bob: Visitor;
  beforeAll(async () => {
    const gone = `http://127.0.0.1:${await freePort()}`;
    const config = async ({ upstream }) => ({
      admin: { listen: await freePort(), token: ADMIN_TOKEN },
      routes: [
        { path: '/api', api: upstream.url },
        { path: '/api/admin', require: { roles: 'admin', scopes: 'openid' } },
        { path: '/reports', api: gone },
        { path: '/', app: upstream.url },
      ],
    });
    [browser, stack] = await Promise.all([launchChromium(), startStack({ config })]);
    const { browser: alice } = await openSession(stack, { user: 'alice', userAgent: MARKUP });
    bob = await stack.signIn({ user: 'bob' });
    for (const path of ['/api/orders', '/reports/today', '/api/orders/17', '/api/admin/users'])
      await alice.call(stack.url + path);
  });
  afterAll(() => browser?.close());

  async function inspect(page, name) {
    await page.evaluate(AXE);
    const { violations } = await page.evaluate('axe.run({ preload: false })');
    await screenshot(page, `console-${name}`);
    expect
      .soft(
        violations.map(({ id, nodes }) => `${id}: ${nodes.map(({ html }) => html)}`),
        name,
      )
      .toEqual([]);
    expect.soft(await page.evaluate('document.documentElement.scrollWidth - innerWidth'), name).toBeLessThanOrEqual(0);
  }

  async function open(options) {
    const tab = await openContext(browser, options);
    await tab.page.goto(`http://127.0.0.1:${stack.adminPort}/console`);
    return tab;
  }

  async function enter(page, token) {
    await page.locator('input[type=password]:focus').waitFor();
    await page.keyboard.insertText(token);
    await page.keyboard.press('Enter');
  }

  async function tabTo(page, selector) {
    for (let presses = 0; presses < 20; presses++) {
      if (await page.locator(`${selector}:focus`).count()) return;
      await page.keyboard.press('Tab');
    }
    throw new Error(`The Tab key does not lead to ${selector}`);
  }

  test.each([
    ['light', { viewport: { width: 1280, height: 800 } }],
    ['dark', { viewport: { width: 1280, height: 800 }, colorScheme: 'dark' }],
    ['phone', { viewport: { width: 360, height: 740 } }],
  ])(
    '%s: a refused call shows up with its cause, and every view passes axe-core',
    async (name, options) => {
      const { page, consoleErrors, cspViolations, close } = await open(options);
      await inspect(page, `${name}-gate`);
      await enter(page, ADMIN_TOKEN);
      await page.getByText('1 of 4 parts failing').waitFor();
      const before = await page.getByRole('button', { name: /forbidden/ }).count();
      await bob.call(`${stack.url}/api/admin/users`);
      await page
        .getByRole('button', { name: /forbidden/ })
        .nth(before)
        .waitFor();
      await page
        .getByRole('button', { name: /forbidden/ })
        .first()
        .click();
      expect(await page.locator('#detail').innerText()).toMatch(
        /none of the roles.*bob, by session.*roles: admin \(not met\)/s,
      );
      await inspect(page, name);

      await page.getByRole('button', { name: 'Routes' }).click();
      await page.getByLabel('Path or URL').fill('/api/admin/users');
      await page.keyboard.press('Enter');
      await page.locator('#explanation').getByText('roles: admin').waitFor();
      await inspect(page, `${name}-routes`);

      await page.getByRole('button', { name: 'Sessions' }).click();
      await page.getByText(MARKUP).waitFor();
      await inspect(page, `${name}-sessions`);
      expect([consoleErrors, cspViolations]).toEqual([[], []]);
      await close();
    },
    120_000,
  );

  test('by keyboard alone: a wrong token, a filter, a request, and the end of a session', async () => {
    const { page, context } = await open();
    await enter(page, 'not-the-token');
    await page.getByText('That is not the admin token').waitFor();
    await enter(page, ADMIN_TOKEN);
    await page.locator('#entries button').first().waitFor();
    await tabTo(page, '[name=find]');
    await page.keyboard.type('alice orders');
    await expect.poll(() => page.locator('#entries button').count()).toBe(2);
    await tabTo(page, '#entries button');
    for (const key of ['ArrowDown', 'Enter']) await page.keyboard.press(key);
    expect(await page.locator('#detail:focus h2').innerText()).toBe('200 GET /api/orders');
    await page.keyboard.press('Escape');
    expect(await page.locator('#entries li:last-child button:focus').count()).toBe(1);

    await tabTo(page, '[value=sessions]');
    await page.keyboard.press('Enter');
    await page.getByText('2 sessions.').waitFor();
    await tabTo(page, '[aria-label="End session of bob"]');
    expect((await bob.call(`${stack.url}/api`)).status).toBe(200);
    await page.keyboard.press('Enter');
    await page.getByText('The session of bob has ended.').waitFor();
    expect((await bob.call(`${stack.url}/api`)).status).toBe(401);
    expect(await context.cookies()).toEqual([]);

    await tabTo(page, '#lock');
    await page.keyboard.press('Enter');
    await page.getByLabel('Admin token').waitFor();
    expect(await page.evaluate('sessionStorage.length')).toBe(0);
  });

  test('the link that coatcheck dev prints opens it, and the token leaves the address bar', async () => {
    const [link] = /http:\S+#token=\S+/.exec((await startDev()).process.stdout);
    const { page } = await openContext(browser);
    await page.goto(link);
    await page.getByText('No part is failing').waitFor();
    expect(page.url()).toBe(link.split('#')[0]);
  });
});
