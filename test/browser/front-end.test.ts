// The client and React share a file, since they share a gateway and a browser.
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { createElement } from 'react';
import { renderToString } from 'react-dom/server';
import { build } from 'vite';
import { afterEach, beforeAll, describe, expect, it } from 'vitest';
import { createClient } from '../../src/browser/client.js';
import { SignedIn } from '../../src/browser/react.js';
import { passSecondFactor, pickUser } from '../support/provider-pages.js';
import { App } from './app.js';
import { startSite, watchRequests } from './site.js';

let site: Awaited<ReturnType<typeof startSite>>;
let bundle: string;
const tabs = [];

// With `call`, the page makes that call on every load, as an app that fetches its data does.
const clientPage = (query) => `<!doctype html><link rel="icon" href="data:,"><p></p><script type="module">
import { createClient } from '${site.url}/bff/client.js';
window.client = createClient(${query.get('options') ?? '{ provider: "main" }'});
Object.assign(window, { createClient, states: [] });
window.unsubscribe = client.subscribe((state) => {
  states.push(state);
  document.querySelector('p').textContent = state.user?.sub ?? state.status;
});
const call = ${JSON.stringify(query.get('call'))};
if (call) console.log('answer', (await client.fetch(call)).status);
</script>`;

function reactPage(query) {
  const props = query.get('props');
  return `<!doctype html><link rel="icon" href="data:,">
<div id="root" data-props='${props}'>${renderToString(createElement(App, JSON.parse(props)))}</div>
<script type="module" src="/shop/bundle.js"></script>`;
}

beforeAll(async () => {
  const bundling = build({
    configFile: false,
    logLevel: 'silent',
    build: { write: false, minify: false, rollupOptions: { input: join(import.meta.dirname, 'hydrate.js') } },
  });
  site = await startSite((request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://pages');
    response.setHeader('content-type', pathname === '/bundle.js' ? 'text/javascript' : 'text/html; charset=utf-8');
    if (pathname === '/bundle.js') response.end(bundle);
    else response.end(pathname === '/react' ? reactPage(searchParams) : clientPage(searchParams));
  });
  bundle = (await bundling).output[0].code;
});

afterEach(async () => {
  site.upstream.reset();
  site.near.heal();
  await Promise.all(tabs.splice(0).map((tab) => tab.close()));
});

async function open(...args) {
  const tab = await site.open(...args);
  tabs.push(tab);
  return tab;
}
const pageWith = (options, base = site.url) => `${base}/?${new URLSearchParams({ options: JSON.stringify(options) })}`;
const shows = (page, text, selector = 'p') => page.locator(selector, { hasText: new RegExp(`^${text}$`) }).waitFor();
const stateOf = (page) =>
  page.evaluate(() => ({ ...client.getState(), error: client.getState().error?.message ?? undefined }));

describe('coatcheck/browser', () => {
  it('is served as one module of under 3.5 KB gzipped', async () => {
    const reply = await fetch(`${site.url}/bff/client.js`);
    const script = await reply.text();
    expect(reply.headers.get('content-type')).toContain('text/javascript');
    expect(script).toContain('export function createClient');
    expect(script).not.toMatch(/^import /m);
    expect(gzipSync(script).length).toBeLessThan(3500);
  });

  it('works on a server, where it starts nothing', () => {
    const seen = [];
    createClient({ initialUser: { sub: 'alice' } }).subscribe((state) => seen.push(state))();
    expect(seen).toEqual([{ status: 'signed-in', user: { sub: 'alice', roles: [], claims: {} } }]);
    expect(createClient({ initialUser: null }).getState()).toEqual({ status: 'signed-out' });
  });

  it('signs in back to the same query and fragment, and out again, with another tab in step', async () => {
    const start = `${site.url}/orders?q=%C3%A4+b#/line/2`;
    const { page, context, consoleErrors } = await open(start);
    const other = await context.newPage();
    await other.goto(`${site.url}/`);
    await shows(other, 'signed-out');

    await page.evaluate(() => client.login());
    await pickUser(page);
    await page.waitForURL(start);
    await shows(other, 'alice');
    await shows(page, 'alice');
    const { user, expiresAt } = await stateOf(page);
    expect(user).toMatchObject({ name: 'Alice Sample', email: 'alice@example.com', provider: 'main' });
    expect(user).toMatchObject({ roles: ['admin', 'user'], claims: { sub: 'alice', roles: ['admin', 'user'] } });
    expect((expiresAt - Date.now()) / 60_000).toBeCloseTo(60, -1);

    // This tab lands on a page without the client.
    await page.evaluate(() => client.logout({ returnUrl: '/shop/bff/healthz' }));
    await shows(other, 'signed-out');
    await page.waitForURL(`${site.url}/bff/healthz`);
    expect(consoleErrors).toEqual([]);
  });

  it('polls without extending the session, takes no outage for a logout, and stops with its last subscriber', async () => {
    const { page } = await open(pageWith({ pollInterval: 20 }), 'bob');
    await shows(page, 'bob');
    const polls = watchRequests(page, '/bff/user');
    await expect.poll(() => polls.length).toBeGreaterThan(3);
    expect(new Set(polls.map(({ search }) => search))).toEqual(new Set(['?slide=false']));

    const outages = [
      [(route) => route.fulfill({ status: 503, json: { detail: 'No store.' } }), /503: No store/],
      [(route) => route.abort(), /Failed to fetch/],
      [(route) => route.fulfill({ body: '<h1>Hotel Wi-Fi</h1>' }), /200: not a user/],
    ];
    for (const [answer, message] of outages) {
      await page.route('**/bff/user*', answer);
      await expect.poll(async () => (await stateOf(page)).error).toMatch(message);
      await page.unrouteAll({ behavior: 'wait' });
    }
    await expect.poll(async () => (await stateOf(page)).error).toBeUndefined();
    expect(await page.evaluate(() => states.slice(1).filter(({ user }) => user !== states[1].user))).toEqual([]);

    await site.gateway.endSessions({ sub: 'bob' });
    await shows(page, 'signed-out');

    // A second client's polls are the clock by which the first one's silence is measured.
    await page.evaluate(async () => {
      unsubscribe();
      await client.keepAlive();
      window.createClient({ provider: 'near', pollInterval: 20 }).subscribe(() => {});
    });
    const since = () => polls.slice(polls.findIndex(({ search }) => search === '?slide=true'));
    await expect.poll(() => since().length).toBeGreaterThan(4);
    expect(new Set(since().map(({ search }) => search))).toEqual(
      new Set(['?slide=true', '?slide=false&provider=near']),
    );
  });

  it('calls the gateway from another allowed origin, and gives the CSRF header to nobody else', async () => {
    const { page } = await open(pageWith({}, site.splitUrl), 'alice');
    await shows(page, 'alice');
    const echoes = await page.evaluate(async (api) => {
      const init = { method: 'POST', body: 'one', headers: { 'x-own': 'kept' } };
      await client.fetch('/elsewhere', init);
      const replies = [await client.fetch(api, init), await client.fetch(new Request(api, init))];
      return Promise.all(replies.map((reply) => reply.json()));
    }, `${site.url}/api/orders`);
    const sent = { method: 'POST', body: 'one', headers: { 'x-own': 'kept', authorization: expect.any(String) } };
    expect(echoes).toMatchObject([sent, sent]);
    const { headers } = site.pages.requests.find(({ url }) => url === '/elsewhere');
    expect([headers['x-own'], headers['x-csrf']]).toEqual(['kept', undefined]);

    await page.evaluate(() => client.logout());
    await page.waitForURL(`${site.splitUrl}/`);
    await shows(page, 'signed-out');
  });

  it('follows a step-up back to the same page, and nowhere that an API names', async () => {
    const start = `${site.url}/?call=/shop/vault#safe`;
    const { page } = await open(`${site.url}/`, 'alice');
    await shows(page, 'alice');
    const logins = watchRequests(page, '/bff/login');
    for (const loginUrl of [`${site.splitUrl}/shop/bff/login`, '/shop/bff/logout', 'javascript:alert(1)//']) {
      site.upstream.handler = (_request, response) =>
        response.writeHead(401).end(JSON.stringify({ code: 'step_up_required', loginUrl }));
      expect(await page.evaluate(async () => (await (await client.fetch('/shop/api')).json()).loginUrl)).toBe(loginUrl);
    }
    expect([page.url(), logins]).toEqual([`${site.url}/`, []]);
    site.upstream.reset();

    await page.goto(start, { waitUntil: 'commit' });
    await page.waitForSelector('#code');
    expect(site.upstream.requests).toEqual([]);
    const answered = page.waitForEvent('console', (message) => message.text() === 'answer 200');
    await passSecondFactor(page);
    await answered;
    expect(page.url()).toBe(start);
  });

  it('makes one trip, not a loop, for a step-up that never satisfies; a click may make another', async () => {
    const { page } = await open(`${site.url}/`, 'alice');
    const loginUrl = '/shop/bff/login?provider=main&acr_values=pwd';
    site.upstream.handler = (_request, response) =>
      response.writeHead(401).end(JSON.stringify({ code: 'step_up_required', loginUrl }));
    const logins = watchRequests(page, '/bff/login');
    // Playwright's own evaluations count as clicks, so the page is only listened to.
    const answers = [];
    page.on('console', (message) => message.text() === 'answer 401' && answers.push(logins.length));
    await page.goto(`${site.url}/?call=/shop/api`, { waitUntil: 'commit' });
    await expect.poll(() => answers.length).toBe(2);
    await shows(page, 'alice');
    expect([logins.length, site.upstream.requests.length]).toEqual([1, 2]);

    await page.evaluate(() => document.querySelector('p').addEventListener('click', () => client.fetch('/shop/api')));
    await page.click('p', { noWaitAfter: true });
    await expect.poll(() => logins.length).toBe(2);
  });

  it('keeps to its provider, and signs in silently only on the word of its own frame', async () => {
    const { page, context } = await open(pageWith({ provider: 'near' }), 'alice', 'main');
    await shows(page, 'signed-out');
    expect(await page.evaluate(() => client.silentLogin())).toBe(false);

    const lift = site.near.fail('authorization', { stall: true });
    const forged = await page.evaluate(() => {
      const answer = client.silentLogin({ timeout: 300 });
      const data = { source: 'bff-silent-login', isLoggedIn: true };
      postMessage(data, '*');
      const source = document.querySelector('iframe').contentWindow;
      dispatchEvent(new MessageEvent('message', { data, source, origin: 'https://other.example' }));
      return answer;
    });
    expect([forged, page.frames().length]).toEqual([false, 1]);
    lift();

    await page.evaluate(() => client.login());
    await pickUser(page, 'carol');
    await shows(page, 'carol');
    await site.gateway.endSessions({ sub: 'carol' });
    const split = await context.newPage();
    await split.goto(pageWith({ provider: 'near' }, site.splitUrl));
    await shows(split, 'signed-out');
    expect(await split.evaluate(async () => [await client.silentLogin(), client.getState().user.sub])).toEqual([
      true,
      'carol',
    ]);

    await split.evaluate(() => client.logout());
    await split.waitForURL(`${site.splitUrl}/`);
    await shows(split, 'alice');
  });
});

describe('coatcheck/react', () => {
  const appWith = (props) => `${site.url}/react?${new URLSearchParams({ props: JSON.stringify(props) })}`;

  it('renders on the server for the user it is given, and for no other', () => {
    const render = (initialUser) => renderToString(createElement(App, { initialUser, guarded: true }));
    expect(render({ sub: 'a', name: '<b>Ann', roles: ['owner'] })).toMatch(/signed-in.*&lt;b&gt;Ann.*yes.*Private/);
    expect(render(null)).toMatch(/signed-out.*Enter.*>no<.*Wait/);
    expect(render(undefined)).toMatch(/loading<\/p><p id="admin">no<.*Wait/);
    expect(() => renderToString(createElement(SignedIn))).toThrow('<AuthProvider>');
  });

  it('hydrates, corrects a stale initial user, and shows each view to whom it is for', async () => {
    const start = appWith({ initialUser: { sub: 'gone', name: 'Gone', roles: ['admin'] } });
    const { page, consoleErrors } = await open(start);
    await page.click('text=Enter');
    await pickUser(page, 'bob');
    await shows(page, 'Bob Sample', '#name');
    expect([await page.textContent('#admin'), await page.locator('text=Enter').count()]).toEqual(['no', 0]);
    expect(consoleErrors).toEqual([]);
  });

  it('guards a page: to sign-in on arrival, but not during an outage or after a logout in another tab', async () => {
    const start = `${appWith({ guarded: true, initialUser: null })}#part`;
    const { page, context } = await open(start);
    await pickUser(page);
    await page.waitForURL(start);
    const logins = watchRequests(context, '/bff/login');
    // The server said "signed out" again, and was wrong.
    await shows(page, 'Private', 'main');
    await shows(page, 'yes', '#admin');

    const other = await context.newPage();
    await other.route('**/bff/user*', (route) => route.fulfill({ status: 503 }));
    await other.goto(appWith({ guarded: true }));
    await shows(other, 'loading, with an error', '#status');
    expect(await other.textContent('main')).toBe('Wait');
    await other.unrouteAll();
    await other.evaluate(() => dispatchEvent(new Event('online')));

    await other.click('text=Leave');
    await shows(page, 'Sign in', 'main button');
    await other.waitForURL(`${site.url}/`);
    expect(logins).toEqual([]);
  });

  it('stops after one trip when a sign-in leaves the user signed out', async () => {
    const { page } = await open(`${site.url}/bff/healthz`, 'alice');
    const logins = watchRequests(page, '/bff/login');
    await page.route('**/bff/user*', (route) => route.fulfill({ status: 401 }));
    // Playwright's own evaluations count as clicks, so the page itself says when it has settled.
    await page.addInitScript(() =>
      new MutationObserver(() => document.querySelector('main button') && console.log('stays')).observe(document, {
        subtree: true,
        childList: true,
      }),
    );
    const stays = page.waitForEvent('console', (message) => message.text() === 'stays');
    await page.goto(appWith({ guarded: true }), { waitUntil: 'commit' });
    await stays;
    expect(logins.length).toBe(1);
  });
});
