import { expect, it, onTestFinished } from 'vitest';
import { launchChromium, openContext } from '../support/chromium.js';
import { startStack } from '../support/gateway.js';
import { describeWith } from '../support/programs.js';
import { pickUser } from '../support/provider-pages.js';
import { elementsOf } from '../support/visitor.js';

// The provider is on 127.0.0.1 and the gateway on localhost: two sites.
const { url, logs, provider, upstream, visitor } = await startStack({
  settings: { authorizeParams: { response_mode: 'form_post' } },
});
const callback = `${url}/signin-oidc`;

describeWith('chromium', 'response_mode=form_post in Chromium', () => {
  it('signs in from another site, with the code in no URL and no log', async () => {
    const browser = await launchChromium();
    onTestFinished(() => browser.close());
    const { page, cspViolations } = await openContext(browser);
    const requests = [];
    page.on('request', (request) => requests.push(request));
    await page.goto(`${url}/bff/login?returnUrl=/bff/healthz`);
    await pickUser(page, 'alice');
    await page.waitForURL(`${url}/bff/healthz`);
    const user = await page.evaluate(async () => (await fetch('/bff/user', { headers: { 'x-csrf': '1' } })).json());
    expect(user).toContainEqual(expect.objectContaining({ type: 'sub', value: 'alice' }));

    const posts = requests.filter((request) => request.url() === callback);
    expect(await Promise.all(posts.map(async (post) => (await post.response()).status()))).toEqual([200, 303]);
    const code = new URLSearchParams(posts[0].postData()).get('code');
    expect(JSON.stringify([logs, requests.map((request) => request.url())])).not.toContain(code);
    expect(cspViolations).toEqual([]);
  });
});

it("a posted answer counts once, from the right issuer, in the sign-in's own browser", async () => {
  const owner = visitor();
  await owner.signIn(url, { stopAt: ({ href }) => href === callback });
  const inputs = elementsOf(owner.transcript.at(-1)).filter(({ tag }) => tag === 'input');
  const answer = Object.fromEntries(inputs.map(({ attributes }) => [attributes.name, attributes.value]));
  const post = async (browser, changes = {}) => {
    const form = await browser.call(callback, {
      method: 'POST',
      from: provider.issuer,
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body: new URLSearchParams({ ...answer, ...changes }).toString(),
    });
    return (await browser.submit(form)).status;
  };
  const redeemed = () => provider.callsTo('token').filter(({ params }) => params.code === answer.code).length;
  const stranger = visitor();
  expect([await post(stranger), await post(owner, { iss: 'https://other.example' }), redeemed()]).toEqual([
    400, 400, 0,
  ]);
  expect([(await stranger.call(`${url}/api/x`)).status, upstream.requests]).toEqual([401, []]);
  await post(owner);
  await post(owner);
  expect([(await owner.call(`${url}/api/x`)).status, redeemed()]).toEqual([200, 1]);
});
