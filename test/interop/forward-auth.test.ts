import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { parse } from 'yaml';
import { createCa } from '../support/certificates.js';
import { launchChromium, openContext } from '../support/chromium.js';
import { atEnd, startGateway } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { ROOT, startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { startTestProvider } from '../support/provider.js';
import { pickUser } from '../support/provider-pages.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';
import { Visitor } from '../support/visitor.js';

const DOCS = readFileSync(join(ROOT, 'docs/forward-auth.md'), 'utf8');

/** The page's block in this language, with each of `changes` made. */
function fromDocs(language, changes) {
  const [, block] = new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'ms').exec(DOCS);
  return Object.entries(changes).reduce((config, [shown, ours]) => {
    if (!config.includes(shown)) throw new Error(`The ${language} block has no ${shown}`);
    return config.replaceAll(shown, ours);
  }, block);
}

const PROXIES = {
  nginx(port, { certFile, keyFile }, addresses) {
    const site = fromDocs('nginx', {
      ...addresses,
      'listen 443': `listen 127.0.0.1:${port}`,
      '/etc/ssl/shop/cert.pem': certFile,
      '/etc/ssl/shop/key.pem': keyFile,
    });
    const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
    const folder = tempFolder({
      'nginx.conf': `daemon off; master_process off; pid pid; error_log stderr; events {}
        http { access_log off; ${scratch.join(' ')}\n${site} }`,
    });
    return startProcess(requireProgram('nginx'), ['-p', folder, '-c', 'nginx.conf']);
  },
  caddy(port, { certFile, keyFile }, addresses) {
    const own = `https://localhost:${port} {\nbind 127.0.0.1\ntls ${certFile} ${keyFile}`;
    const site = fromDocs('caddyfile', { ...addresses, 'shop.example.com {': own });
    const cwd = tempFolder({ Caddyfile: `{\nadmin off\nauto_https off\n}\n${site}` });
    return startProcess(requireProgram('caddy'), ['run'], { cwd, env: { XDG_DATA_HOME: cwd, XDG_CONFIG_HOME: cwd } });
  },
};

async function startBehind(name) {
  const [port, listen, asked] = [await freePort(), await freePort(), await freePort()];
  const url = `https://localhost:${port}`;
  const ca = createCa();
  const groups = Array.from({ length: 500 }, (_, index) => `a-group-with-a-long-name-${index}`);
  const users = [
    { username: 'alice', password: 'alice' },
    { username: 'grace', password: 'grace', claims: { groups } },
  ];
  const provider = await startTestProvider({ publicUrl: url, users, backchannelCa: ca.cert });
  const app = await startUpstream({
    handler: (_request, response) => response.setHeader('content-type', 'text/html').end('<h1>The shop</h1>'),
  });
  const api = await startUpstream({
    // No echo, which would hand the token to the browser.
    async handler(request, response) {
      api.requests.at(-1).body = await text(request);
      response.end('done');
    },
  });
  const addresses = {
    '127.0.0.1:8080': `127.0.0.1:${listen}`,
    '127.0.0.1:3000': `127.0.0.1:${api.port}`,
    '127.0.0.1:4200': `127.0.0.1:${app.port}`,
  };
  const config = parse(fromDocs('yaml', { ...addresses, 'https://shop.example.com': url, ': 4180': `: ${asked}` }));
  const running = await startGateway({ ...config, providers: { main: provider.config } });
  const proxy = PROXIES[name](port, ca.issueServer(), { ...addresses, '127.0.0.1:4180': `127.0.0.1:${asked}` });
  const client = new Visitor({ ca: ca.cert }).route(url, port);
  atEnd(() => Promise.all([proxy.stop(), provider.close(), app.stop(), api.stop(), client.close()]));
  await proxy.waitUntil('it to serve', async () => (await client.call(`${url}/bff/healthz`)).status === 200);
  return { ...running, url, provider, app, api, client, ca };
}

for (const name of Object.keys(PROXIES)) {
  describeWith([name, 'chromium', 'openssl'], `behind ${name}, with the configs of the docs`, () => {
    let stack: Awaited<ReturnType<typeof startBehind>>;
    let chromium: Awaited<ReturnType<typeof launchChromium>>;
    let alice: Awaited<ReturnType<typeof signIn>>;

    async function signIn(user, path = '/') {
      const opened = await openContext(chromium, { ignoreHTTPSErrors: true });
      const { page, context } = opened;
      await page.goto(stack.url + path);
      await pickUser(page, user);
      await page.getByText('The shop').waitFor();
      const call = (target, init = { headers: { 'x-csrf': '1' } }) =>
        page.evaluate(
          async ([target, init]) => {
            const reply = await fetch(target, init);
            return { status: reply.status, headers: Object.fromEntries(reply.headers), text: await reply.text() };
          },
          [target, init],
        );
      const cookie = async () => (await context.cookies(stack.url)).map((one) => `${one.name}=${one.value}`).join('; ');
      return { ...opened, call, cookie };
    }
    const tokenIn = ({ headers }) => headers.authorization.slice('Bearer '.length);

    beforeAll(async () => {
      [stack, chromium] = await Promise.all([startBehind(name), launchChromium()]);
      alice = await signIn('alice', '/basket?item=7&note=a%26b');
    });
    beforeEach(() => stack.api.reset());
    afterAll(() => chromium?.close());

    test('a deep link leads through sign-in and back, and the app gets no token and none of our cookies', () => {
      expect(alice.page.url()).toBe(`${stack.url}/basket?item=7&note=a%26b`);
      expect([alice.consoleErrors, alice.cspViolations]).toEqual([[], []]);
      expect(stack.app.requests[0].url).toBe('/basket?item=7&note=a%26b');
      expect(stack.app.requests.filter(({ headers }) => headers.authorization || headers.cookie)).toEqual([]);
    });

    test('a link from another site needs no new sign-in', async () => {
      const before = stack.provider.callsTo('authorization').length;
      await alice.page.goto(stack.app.url);
      await alice.page.evaluate((target) => location.assign(target), `${stack.url}/linked`);
      await expect.poll(() => stack.app.requests.map(({ url }) => url)).toContain('/linked');
      await alice.page.waitForURL(`${stack.url}/linked`);
      await alice.page.getByText('The shop').waitFor();
      expect(stack.provider.callsTo('authorization')).toHaveLength(before);
    });

    test("a POST with its proof arrives whole, with the token, the claim and the app's own cookie", async () => {
      await alice.context.addCookies([{ name: 'theme', value: 'dark', url: stack.url }]);
      const body = 'shirt '.repeat(20_000);
      const reply = await alice.call('/api/orders?q=1', { method: 'POST', headers: { 'x-csrf': '1' }, body });
      const [seen] = stack.api.requests;
      expect(seen).toMatchObject({ method: 'POST', url: '/api/orders?q=1', body });
      expect(seen.headers).toMatchObject({ cookie: 'theme=dark', 'x-user': 'alice' });
      expect(decodeJwt(tokenIn(seen)).sub).toBe('alice');
      expect([reply.status, stack.provider.leaksIn(JSON.stringify(reply))]).toEqual([200, []]);
    });

    test('a POST without its proof is refused with the reason, also when it claims to be a GET', async () => {
      const reply = await alice.call('/api/orders', {
        method: 'POST',
        headers: { 'x-forwarded-method': 'GET' },
        body: 'a',
      });
      expect([reply.status, JSON.parse(reply.text).code]).toEqual([403, 'csrf']);
      expect(stack.provider.leaksIn(JSON.stringify(reply))).toEqual([]);
      expect(stack.logs.some(({ requestId }) => requestId === JSON.parse(reply.text).requestId)).toBe(true);
      expect(stack.api.requests).toEqual([]);
    });

    test('a call without a session gets 401 as JSON, never a redirect', async () => {
      const reply = await stack.client.call(`${stack.url}/api/orders`);
      expect([reply.status, reply.json().loginUrl]).toEqual([401, '/bff/login']);
      expect(stack.api.requests).toEqual([]);
    });

    test("the client's own versions of our headers reach neither upstream, nor the log", async () => {
      const names = `authorization dpop x-user x_user x-xsrf-token x-request-id x-forwarded-for x-forwarded-host
        x-http-method-override x-http-method x-method-override x-original-url x-original-uri x-rewrite-url`;
      const headers = { ...Object.fromEntries(names.split(/\s+/).map((one) => [one, 'forged'])), 'x-csrf': '1' };
      for (const [path, upstream] of [
        ['/api/a', stack.api],
        ['/page', stack.app],
      ]) {
        const reply = await stack.client.call(stack.url + path, {
          headers: { ...headers, cookie: await alice.cookie() },
        });
        const seen = upstream.requests.find(({ url }) => url === path);
        expect([reply.status, JSON.stringify(seen.rawHeaders)]).toEqual([200, expect.not.stringContaining('forged')]);
      }
      expect(JSON.stringify(stack.logs)).not.toContain('forged');
    });

    test.each(['close', 'keep-alive', 'Upgrade'])('"Connection: %s" cannot take our headers away', async (option) => {
      const connection = `${option}, X-User, Authorization, X-Request-Id, X-Forwarded-For`;
      const headers = { connection, 'x-csrf': '1', cookie: await alice.cookie() };
      // Node's own client, since undici rewrites Connection.
      const sent = get(`${stack.url}/api/orders`, { headers, ca: stack.ca.cert, family: 4, agent: false });
      const [reply] = await once(sent, 'response');
      expect([reply.statusCode, await text(reply)]).toEqual([200, 'done']);
      expect(stack.api.requests[0].headers).toMatchObject({
        'x-user': 'alice',
        authorization: expect.stringMatching(/^Bearer ./),
        'x-request-id': expect.any(String),
        'x-forwarded-for': '127.0.0.1',
      });
    });

    test('the request that is judged is the one that is sent', async () => {
      const cookie = await alice.cookie();
      const post = (path, more) =>
        stack.client.call(stack.url + path, { method: 'POST', headers: { cookie, 'x-csrf': undefined, ...more } });
      // A page route would let each of these in without a proof.
      expect((await post('/api/orders', { 'x-forwarded-uri': '/page' })).json().code).toBe('csrf');
      for (const path of ['/page/../api/orders', '/%61pi/orders', '//api/orders', '/API/orders']) {
        expect([path, (await post(path)).status]).toEqual([path, 403]);
      }
      expect(stack.api.requests).toEqual([]);
    });

    test('no path hands the answer of forward-auth to a browser', async () => {
      const headers = {
        'x-csrf': '1',
        'x-forwarded-method': 'GET',
        'x-forwarded-host': 'a',
        'x-forwarded-uri': '/api',
      };
      for (const path of ['/bff/auth', '/.coatcheck/auth']) {
        expect(stack.provider.leaksIn(JSON.stringify(await alice.call(path, { headers })))).toEqual([]);
      }
    });

    test('a WebSocket gets the token from our page, and is refused from another origin', async () => {
      const address = `${stack.url.replace('https', 'wss')}/api/live`;
      const greet = (address) =>
        new Promise((resolve) => {
          const socket = new WebSocket(address);
          socket.onopen = () => socket.send('hello');
          socket.onmessage = ({ data }) => resolve(data);
          socket.onerror = () => resolve('refused');
        });
      expect(await alice.page.evaluate(greet, address)).toBe('hello');
      expect(decodeJwt(tokenIn(stack.api.requests[0])).sub).toBe('alice');

      // A sibling of the same site, whose requests carry the cookie.
      const headers = { cookie: await alice.cookie(), origin: 'https://localhost:1', 'sec-websocket-version': '13' };
      expect((await stack.client.call(`${stack.url}/api/live`, { headers })).json().code).toBe('csrf');
      expect(stack.api.requests).toHaveLength(1);
    });

    test('a token of over 12 KB gets through, and logout ends its session', async () => {
      const grace = await signIn('grace');
      expect((await grace.call('/api/orders')).status).toBe(200);
      expect(tokenIn(stack.api.requests[0]).length).toBeGreaterThan(12 * 1024);

      const cookie = await grace.cookie();
      const claims = JSON.parse((await grace.call('/bff/user')).text);
      await grace.page.goto(stack.url + claims.find(({ type }) => type === 'bff:logout_url').value);
      expect((await stack.client.call(`${stack.url}/api/orders`, { headers: { cookie } })).status).toBe(401);
      expect(stack.api.requests).toHaveLength(1);
    });

    test('with the gateway down, nothing gets through', async () => {
      await stack.gateway.close();
      stack.app.reset();
      expect((await alice.call('/api/orders')).status).toBe(502);
      expect((await alice.call('/page')).status).toBe(502);
      expect([stack.api.requests, stack.app.requests]).toEqual([[], []]);
    });
  });
}
