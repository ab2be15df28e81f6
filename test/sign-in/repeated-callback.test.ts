import { beforeAll, expect, it } from 'vitest';
import { startStack } from '../support/gateway.js';

const RELAYED = { headers: { 'sec-fetch-dest': 'empty', 'sec-fetch-site': 'same-origin' }, follow: false };
const loginPath = '/bff/login?returnUrl=/orders/7';

let stack: Awaited<ReturnType<typeof startStack>>;
beforeAll(async () => {
  stack = await startStack();
});

it('sends a worker’s repeat of the callback on, and gives nobody a second session', async () => {
  const { url, provider, visitor } = stack;
  const [browser, stranger] = [visitor(), visitor()];
  const { next } = await browser.signInUntilCallback(url, { loginPath });
  // Without the sign-in's cookie, coming first gains nothing and spoils nothing.
  expect((await stranger.navigate(next, RELAYED)).status).toBe(400);

  const twins = await Promise.all([browser.navigate(next, RELAYED), browser.navigate(next, RELAYED)]);
  const late = await stranger.navigate(next, RELAYED);
  for (const page of [...twins, late]) expect(page.next).toBe(`${url}/orders/7`);
  expect([...twins, late].filter(({ headers }) => headers['set-cookie'])).toHaveLength(1);
  expect(provider.callsTo('token')).toHaveLength(1);
  expect((await browser.call(`${url}/bff/user`)).status).toBe(200);
  expect((await stranger.call(`${url}/bff/user`)).status).toBe(401);
});

it('shows the repeat why the first one failed', async () => {
  const browser = stack.visitor();
  const { next } = await browser.signInUntilCallback(stack.url, { loginPath });
  for (const _ of [1, 2]) {
    const page = await browser.navigate(`${next}&error=access_denied`, RELAYED);
    expect(page.text).toMatch(/access_denied.*orders%2F7/s);
  }
  expect((await browser.call(`${stack.url}/bff/user`)).status).toBe(401);
});
