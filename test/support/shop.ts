// A one-page app for Chromium, and a record of all that a page or its user could see.
import { createRemoteJWKSet, jwtVerify } from 'jose';
import type { BrowserContext, Page } from 'playwright-core';
import { tempFolder } from './temp.js';

const INDEX = `<!doctype html><title>Shop</title><link rel="icon" href="data:,">
<a id="login" href="/bff/login">Sign in</a> <a id="logout">Sign out</a> <output></output>
<script type="module">
const reply = await fetch('/bff/user', { headers: { 'X-CSRF': '1' } });
const body = await reply.json();
const claims = Object.fromEntries((reply.ok ? body : []).map(({ type, value }) => [type, value]));
if (reply.ok) document.querySelector('#logout').href = claims['bff:logout_url'];
document.querySelector('output').textContent = claims.name ?? 'nobody';
</script>`;

export const shopFolder = () => tempFolder({ 'index.html': INDEX });

/** The name that the shop's page shows once it has asked `/bff/user`. */
export const shownName = (page: Page) => page.locator('output:not(:empty)').textContent();

export const callFrom = (page: Page, url: string, method = 'GET') =>
  page.evaluate(
    async (request) => {
      const reply = await fetch(request.url, { ...request, credentials: 'include', headers: { 'X-CSRF': '1' } });
      return { status: reply.status, body: await reply.json() };
    },
    { url, method },
  );

/** An upstream handler that checks the token's signature and expiry, and answers with its `sub` and `exp` alone. */
export function verifyingApi(jwksUrl: string) {
  const keys = createRemoteJWKSet(new URL(jwksUrl));
  return async (request, response) => {
    const token = request.headers.authorization?.slice('Bearer '.length) ?? '';
    // Tests use tokens of a few seconds, which may expire on their way through a busy machine.
    const verified = await jwtVerify(token, keys, { clockTolerance: 10 }).catch(() => undefined);
    response.writeHead(verified ? 200 : 401, { 'content-type': 'application/json' });
    response.end(JSON.stringify({ sub: verified?.payload.sub, exp: verified?.payload.exp }));
  };
}

/** Records the replies from `origin`. A body that Chromium dropped when its page moved on is missing. */
export function watchBrowser(context: BrowserContext, origin: string) {
  const texts: Promise<string>[] = [];
  context.on('response', (response) => {
    if (!response.url().startsWith(origin)) return;
    texts.push(response.allHeaders().then(JSON.stringify, String), response.text().catch(String));
  });
  return {
    /** Adds the cookies and the page's storage as they are now. */
    async snapshot(page: Page) {
      const state = [await context.storageState({ indexedDB: true }), await page.evaluate('({ ...sessionStorage })')];
      texts.push(Promise.resolve(JSON.stringify(state)));
    },
    seen: async () => (await Promise.all(texts)).join('\n'),
  };
}
