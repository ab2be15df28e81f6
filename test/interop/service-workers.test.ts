import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { launchChromium, openContext } from '../support/chromium.js';
import { atEnd, startStack } from '../support/gateway.js';
import { describeWith } from '../support/programs.js';
import { startTestProvider } from '../support/provider.js';
import { pickUser } from '../support/provider-pages.js';
import { registerWorker, WORKERS } from '../support/service-workers.js';
import { tempFolder } from '../support/temp.js';

const PAGE = `<!doctype html><link rel="icon" href="data:,"><p></p><script type="module">
import { createClient } from '/bff/client.js';
window.client = createClient();
client.subscribe(({ user, status }) => { document.querySelector('p').textContent = user?.sub ?? status; });
window.messages = [];
addEventListener('message', ({ data }) => messages.push(data.isLoggedIn));
</script>`;

describeWith('chromium', 'service workers', () => {
  let browser: Awaited<ReturnType<typeof launchChromium>>;
  let stack: Awaited<ReturnType<typeof startStack>>;

  beforeAll(async () => {
    const scripts = Object.values(WORKERS).map((script, index) => [`sw${index}.js`, script]);
    const app = tempFolder({ 'index.html': PAGE, ...Object.fromEntries(scripts) });
    browser = await launchChromium();
    stack = await startStack({
      async config({ url, provider, upstream }) {
        // On the gateway's own site, so that its cookie works in a frame.
        const near = await startTestProvider({
          publicUrl: url,
          host: 'localhost',
          client: { callbackPath: '/signin-oidc-near' },
        });
        atEnd(() => near.close());
        return {
          providers: { main: provider.config, near: near.config },
          routes: [
            { path: '/', app },
            { path: '/api', api: upstream.url, provider: 'main' },
            { path: '/staff', app, auth: 'session', provider: 'main' },
          ],
        };
      },
    });
  });
  afterAll(() => browser?.close());

  const shows = (page, text) => page.waitForSelector(`p:text-is("${text}")`);

  describe.each(Object.keys(WORKERS).map((name, index) => [name, index]))('a worker that %s each visit', (_, index) => {
    async function open() {
      const { page, close } = await openContext(browser);
      await page.goto(stack.url);
      await page.evaluate(registerWorker, `/sw${index}.js`);
      expect((await page.reload()).fromServiceWorker()).toBe(true);
      await shows(page, 'signed-out');
      return { page, close };
    }

    test('keeps the sign-in and the deep link, redeems the code once, and gets no form past the CSRF check', async () => {
      const { page, close } = await open();
      stack.provider.calls.length = 0;
      // So that a second request finds the first still at work.
      stack.provider.fail('token', { delay: 200, times: 1 });
      await page.goto(`${stack.url}/staff/orders/7?q=1`, { waitUntil: 'commit' });
      await pickUser(page);
      await shows(page, 'alice');
      expect(page.url()).toBe(`${stack.url}/staff/orders/7?q=1`);
      expect(stack.provider.callsTo('token')).toHaveLength(1);

      await page.evaluate(() => {
        document.body.innerHTML = '<form method="post" action="/api/pay"><button>Pay</button></form>';
      });
      await page.click('button');
      await page.getByText('X-CSRF').waitFor();
      expect(stack.upstream.requests).toEqual([]);
      await close();
    });

    test('lets a silent sign-in post its message, or come back at top level', async () => {
      const { page, close } = await open();
      const tryInFrame = () =>
        page.evaluate(async () => [await client.silentLogin({ provider: 'near' }), messages.splice(0)]);
      expect(await tryInFrame()).toEqual([false, [false]]);
      await page.evaluate(() => {
        document.body.append(
          Object.assign(document.createElement('iframe'), { src: '/bff/login?provider=near&prompt=none' }),
        );
      });
      await expect.poll(() => page.evaluate(() => messages)).toEqual([false]);

      await page.evaluate(() => client.login({ provider: 'near', prompt: 'none', returnUrl: '/back' }));
      await page.waitForURL(`${stack.url}/back`);
      await shows(page, 'signed-out');

      await page.evaluate(() => client.login({ provider: 'near' }));
      await pickUser(page);
      await shows(page, 'alice');
      // This ends the gateway's session alone.
      await page.evaluate(() => fetch('/bff/logout', { redirect: 'manual' }).then(client.check));
      await shows(page, 'signed-out');
      expect(await tryInFrame()).toEqual([true, [true]]);
      await shows(page, 'alice');
      await close();
    });
  });
});
