// The same scenarios in each engine, over https.
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { HOSTS, startCompany } from '../hosts/fixtures.js';
import { BROWSERS, openBrowser } from '../support/browsers.js';
import { atEnd, startStack } from '../support/gateway.js';
import { describeWith } from '../support/programs.js';
import { registerWorker, WORKERS } from '../support/service-workers.js';
import { startUpstream } from '../support/upstream.js';

const [PORTAL, WIKI, GRAFANA] = HOSTS;
const PATIENT = { timeout: 30_000 };

const PAGE = `<!doctype html><link rel="icon" href="data:,"><title>App</title><body><script type="module">
import { createClient } from '/bff/client.js';
window.client = createClient();
</script>`;

function servePage(request, response) {
  if (request.url === '/sw.js') return response.setHeader('content-type', 'text/javascript').end(WORKERS.repeats);
  if (request.url === '/strict')
    response.setHeader('content-security-policy', "img-src 'none'; report-uri /api/report");
  response.setHeader('content-type', 'text/html').end(PAGE);
}

for (const [name, { programs }] of Object.entries(BROWSERS)) {
  describeWith([...programs, 'openssl'], name, () => {
    let company: Awaited<ReturnType<typeof startCompany>>;
    let browser: Awaited<ReturnType<typeof openBrowser>>;
    let siblingUrl: string;
    let pagesUrl: string;

    beforeAll(async () => {
      const pages = await startUpstream({ handler: servePage });
      pagesUrl = pages.url;
      company = await startCompany(async ({ upstream, ca }) => {
        const sibling = await startUpstream({ tls: ca.issueServer(['DNS:blog.alpha.test']), handler: servePage });
        siblingUrl = `https://blog.alpha.test:${sibling.port}/`;
        atEnd(() => Promise.all([pages.stop(), sibling.stop()]));
        return {
          routes: [
            { path: '/api', api: upstream.url },
            { path: '/bye', app: pages.url },
            { path: '/sw.js', app: pages.url, stripPrefix: false },
            ...HOSTS.map((host) => ({ path: '/', host, app: pages.url, auth: 'session' })),
          ],
        };
      });
      browser = await openBrowser(name);
    });
    beforeEach(() => {
      company.upstream.reset();
      company.logs.length = 0;
    });
    afterAll(() => browser?.close());

    const until = (action) => expect.poll(() => browser.run(action), PATIENT);
    const arrivesAt = (url) => until(() => window.client && location.href).toBe(url);
    // The page moves on by itself, which some drivers take for a failed navigation.
    const follow = (url) =>
      browser.run((target) => {
        window.client = undefined;
        setTimeout(() => location.assign(target));
      }, url);
    const visit = (url) => follow(url).then(() => arrivesAt(url));
    const userName = () => browser.run(async () => (await client.check()).user?.sub ?? 'nobody');
    const answersTo = (path) =>
      expect.poll(() => company.logs.filter((log) => log.path === path).map((log) => log.status), PATIENT);

    async function signInAt(url) {
      await follow(url);
      await until(() => Boolean(document.querySelector('button[value=alice]'))).toBe(true);
      await browser.run(() => void setTimeout(() => document.querySelector('button[value=alice]').click()));
      await arrivesAt(url);
    }

    const inject = (markup) =>
      browser.run((html) => {
        document.body.insertAdjacentHTML('beforeend', html);
        document.querySelector('#go')?.click();
      }, markup);

    async function seeStreamsEnd() {
      await browser.run(() => {
        window.seen = {};
        const events = new EventSource('/api/events');
        events.onmessage = ({ data }) => Object.assign(seen, { events: data });
        events.onerror = () => Object.assign(seen, { events: 'ended' });
        const socket = new WebSocket(`wss://${location.host}/api/socket`);
        socket.onopen = () => socket.send('open');
        socket.onmessage = ({ data }) => Object.assign(seen, { socket: data });
        socket.onclose = () => Object.assign(seen, { socket: 'ended' });
      });
      await until(() => seen).toEqual({ events: 'open', socket: 'open' });
      await browser.run(() => fetch('/bff/logout', { redirect: 'manual' }).then(() => {}));
      await until(() => seen).toEqual({ events: 'ended', socket: 'ended' });
    }

    test('a deep link leads through sign-in and back, and only the API sees a token', async () => {
      await browser.goto(company.at(PORTAL, '/bye/'));
      await signInAt(company.at(PORTAL, '/orders/7?q=a%26b'));
      expect(await userName()).toBe('alice');
      expect(await browser.run(async () => (await client.fetch('/api/orders', { method: 'PUT' })).status)).toBe(200);
      const [{ headers }] = company.upstream.requests;
      expect(company.provider.issued).toContain(headers.authorization.replace('Bearer ', ''));
      expect(headers.cookie).toBeUndefined();
      expect(await browser.run(() => document.cookie)).toMatch(/^XSRF-TOKEN=[^;]+$/);
    });

    test('a link from another site needs no new sign-in', async () => {
      const before = company.provider.callsTo('authorization').length;
      await browser.goto(company.provider.issuer);
      await visit(company.at(PORTAL, '/orders/8#line-2'));
      expect(company.provider.callsTo('authorization')).toHaveLength(before);
    });

    test('fetch, XHR and a beacon pass with no header', async () => {
      await browser.run(async () => {
        await fetch('/api/fetch', { method: 'POST', body: 'text' });
        const request = new XMLHttpRequest();
        request.open('POST', '/api/xhr');
        request.send(new URLSearchParams({ a: '1' }));
        navigator.sendBeacon('/api/beacon', 'text');
      });
      for (const path of ['/api/fetch', '/api/xhr', '/api/beacon']) await answersTo(path).toEqual([200]);
      expect(company.upstream.requests.map(({ url }) => url).sort()).toEqual(['/beacon', '/fetch', '/xhr']);
    });

    test.each([
      ['form', '/', '<iframe name=f></iframe><form method=post action=/api/form target=f><button id=go></form>'],
      ['ping', '/', '<a id=go href=/bye/ ping=/api/ping>link</a>'],
      ['report', '/strict', '<img src=/picture>'],
    ])('a %s that injected markup sends is refused', async (kind, page, markup) => {
      await visit(company.at(PORTAL, page));
      await inject(markup);
      // Firefox sends a report without cookies.
      await answersTo(`/api/${kind}`).toContain(name === 'Firefox' && kind === 'report' ? 401 : 403);
      expect(company.upstream.requests).toEqual([]);
      if (kind === 'ping') await arrivesAt(company.at(PORTAL, '/bye/'));
    });

    test('one sign-in serves hosts under two parent domains', async () => {
      const before = company.provider.callsTo('authorization').length;
      for (const host of [WIKI, GRAFANA]) {
        await visit(company.at(host, '/board?id=1'));
        expect(await userName()).toBe('alice');
      }
      expect(company.provider.callsTo('authorization')).toHaveLength(before);
    });

    test.each([
      ['a sibling site', () => siblingUrl],
      ['another host of ours', () => company.at(WIKI, '/')],
    ])('%s is refused, though the browser sends the cookie', async (_, urlOf) => {
      await browser.goto(urlOf());
      const api = company.at(PORTAL, '/api');
      await browser.run(async (api) => {
        const init = { mode: 'no-cors', credentials: 'include' };
        await Promise.allSettled([fetch(`${api}/get`, init), fetch(`${api}/post`, { ...init, method: 'POST' })]);
        navigator.sendBeacon(`${api}/beacon`, 'text');
        new WebSocket(`${api.replace('https', 'wss')}/socket`);
      }, api);
      await inject(`<iframe name=f></iframe><form method=post action=${api}/form target=f><button id=go></form>`);
      for (const path of ['get', 'post', 'beacon', 'socket', 'form']) await answersTo(`/api/${path}`).toContain(403);
      expect(company.upstream.requests).toEqual([]);
    });

    test('the page sees its event stream and its WebSocket end at a logout elsewhere', async () => {
      await visit(company.at(GRAFANA, '/live'));
      await seeStreamsEnd();
      await visit(company.at(PORTAL, '/bye/'));
      expect(await userName()).toBe('nobody');
    });

    test('logout ends the session at the provider too', async () => {
      await visit(company.at(PORTAL, '/again'));
      expect(await userName()).toBe('alice');
      await browser.run(() => void setTimeout(() => client.logout({ returnUrl: '/bye/' })));
      await arrivesAt(company.at(PORTAL, '/bye/'));
      expect(await userName()).toBe('nobody');
      await signInAt(company.at(PORTAL, '/'));
    });

    test('a sign-in across hosts keeps its deep link where a service worker sends each visit twice', async () => {
      await browser.run(() => void setTimeout(() => client.logout({ returnUrl: '/bye/' })));
      await arrivesAt(company.at(PORTAL, '/bye/'));
      for (const host of [PORTAL, GRAFANA]) {
        await visit(company.at(host, '/bye/?worker'));
        await browser.run(registerWorker, '/sw.js');
      }
      await signInAt(company.at(GRAFANA, '/board?id=2'));
      expect(await userName()).toBe('alice');
      await answersTo('/signin-oidc').toHaveLength(2);
    });

    // WebKitGTK speaks HTTP/2 only where it goes past the proxy.
    test('the streams end over HTTP/2 too', async () => {
      const { certFile, keyFile } = company.ca.issueServer();
      const { url } = await startStack({
        publicUrl: (port) => `https://localhost:${port}`,
        config: ({ upstream }) => ({
          tls: { cert: certFile, key: keyFile },
          routes: [
            { path: '/api', api: upstream.url },
            { path: '/', app: pagesUrl, auth: 'session' },
          ],
        }),
      });
      await signInAt(`${url}/live`);
      expect(await browser.run(() => performance.getEntriesByType('navigation')[0].nextHopProtocol)).toBe('h2');
      await seeStreamsEnd();
    });
  });
}
