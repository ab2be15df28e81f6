import { afterAll, beforeAll, expect, it } from 'vitest';
import { launchChromium, openContext, screenshot } from '../support/chromium.js';
import { startDev } from '../support/dev.js';
import { passSecondFactor } from '../support/provider-pages.js';
import { Visitor } from '../support/visitor.js';

let browser: Awaited<ReturnType<typeof launchChromium>>;
let dev: Awaited<ReturnType<typeof startDev>>;

beforeAll(async () => {
  [browser, dev] = await Promise.all([launchChromium(), startDev()]);
});
afterAll(() => Promise.all([browser?.close(), dev?.process.stop()]));

const JWT = /eyJ[\w-]+\.[\w-]+\./;
const textOf = (page, selector) => expect.poll(() => page.locator(selector).innerText());
const answerOf = (page, card) => textOf(page, `#${card} output`);

/** Reaches the control with Tab alone, and presses it. */
async function press(page, selector) {
  await page.waitForSelector(selector);
  for (let tabs = 0; !(await page.evaluate((one) => document.activeElement.matches(one), selector)); tabs++) {
    expect(tabs, `Tab reaches ${selector}`).toBeLessThan(20);
    await page.keyboard.press('Tab');
  }
  await page.keyboard.press('Enter');
}

it('takes a keyboard through the whole tour, under the strict policy and with no token in the page', async () => {
  const { page, context, consoleErrors, cspViolations, close } = await openContext(browser);
  const hosts = new Set();
  const replies = [];
  context.on('request', (request) => hosts.add(new URL(request.url()).host));
  context.on('response', (reply) => {
    if (reply.request().resourceType() === 'fetch') replies.push(reply.text().catch(() => ''));
  });
  const first = await page.goto(dev.url);
  expect(first.headers()['content-security-policy']).toMatch(/script-src 'nonce-\S+' 'strict-dynamic'/);

  await press(page, '#sign-in');
  await press(page, '[name=sample][value=alice]');
  await page.waitForSelector('#sign-out');
  await textOf(page, '.ticket').toMatch(/Alice Sample\s+admin\s+user.*(59|60):\d\d/s);
  await textOf(page, '#claims dl').toMatch(/email\s+alice@example.com/);

  await press(page, '#remote button');
  await answerOf(page, 'remote').toMatch(/200 OK.*sub: "alice".*aud: "api"/s);
  await press(page, '#local button');
  await answerOf(page, 'local').toMatch(/200 OK.*Alice Sample/s);
  await press(page, '#admin button');
  await answerOf(page, 'admin').toMatch(/200 OK.*"admin"/s);
  await press(page, '#vault button');
  await passSecondFactor(page);
  await answerOf(page, 'vault').toMatch(/200 OK.*acr: "mfa"/s);

  const phone = new Visitor();
  await phone.signIn(dev.url);
  await press(page, '#sessions button');
  await answerOf(page, 'sessions').toMatch(/1 session, 1 ended.*this one/s);
  expect((await phone.call(`${dev.url}/local/hello`)).status).toBe(401);
  await phone.close();

  await textOf(page, '#verdict').toMatch(/^No token here/);
  expect(await page.innerText('#search dl')).not.toMatch(/coatcheck-\w+=/);
  const kept = [await page.content(), JSON.stringify(await context.storageState()), ...(await Promise.all(replies))];
  expect(kept.join(' ') + dev.process.output).not.toMatch(JWT);

  await press(page, '#stream button');
  await answerOf(page, 'stream').toMatch(/Live.*tick/s);
  await screenshot(page, 'demo');
  const [other] = await Promise.all([context.waitForEvent('page'), press(page, '#stream a')]);
  await press(other, '#sign-out');
  await answerOf(page, 'stream').toMatch(/^Cut/);
  await page.waitForSelector('#sign-in');
  await other.waitForSelector('#sign-in');
  expect(await page.content()).not.toContain('Alice Sample');

  // The one error is the stream that was cut.
  expect([...consoleErrors, ...cspViolations]).toEqual([expect.stringContaining('INCOMPLETE_CHUNKED_ENCODING')]);
  expect(hosts).toEqual(new Set([`localhost:${dev.port}`, new URL(dev.issuer).host]));
  expect(dev.issuer).toMatch(/^http:\/\/127\.0\.0\.1:/);
  await close();
}, 90_000);

it('fits a dark phone, shows a name as text, refuses a missing role and notices a planted token', async () => {
  const name = `<img src=x onerror=alert(1)>${'W'.repeat(40)}`;
  const { page, close } = await openContext(browser, { viewport: { width: 320, height: 640 }, colorScheme: 'dark' });
  await page.addInitScript(() => localStorage.setItem('left', 'eyJhbGciOiJub25lIn0.eyJzdWIiOiJ4In0.'));
  await page.goto(`${dev.url}/#local`);
  await answerOf(page, 'local').toMatch(/^401 unauthenticated/);
  await page.click('#sign-in');
  await page.click('text=Create an account');
  await page.fill('#name', name);
  await page.fill('#username', 'dora');
  await page.fill('#password', 'long enough');
  await page.keyboard.press('Enter');

  await answerOf(page, 'local').toContain(name);
  await textOf(page, '#name').toBe(name);
  await page.click('#admin button');
  await answerOf(page, 'admin').toMatch(/^403 forbidden/);
  await textOf(page, '#verdict').toMatch(/^There is a JWT in localStorage/);
  expect(await page.locator('main img').count()).toBe(0);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(320);
  const background = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  expect(Math.max(...background.match(/\d+/g).map(Number))).toBeLessThan(64);
  await screenshot(page, 'demo-phone');
  await close();
});
