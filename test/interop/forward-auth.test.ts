import { once } from 'node:events';
import { get } from 'node:https';
import { text } from 'node:stream/consumers';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { parse } from 'yaml';
import { createCa } from '../support/certificates.js';
import { launchChromium, openContext } from '../support/chromium.js';
import { blockFromDocs } from '../support/docs.js';
import { atEnd, startGateway } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { startTestProvider } from '../support/provider.js';
import { pickUser } from '../support/provider-pages.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';
import { Visitor } from '../support/visitor.js';

const HOSTS = {
  'portal.example.com': 'portal.alpha.test',
  'wiki.example.com': 'wiki.alpha.test',
  'grafana.example.net': 'grafana.beta.test',
};
/** A second name that each proxy has for the portal, and that the gateway does not know. */
const UNKNOWN = 'unknown.test';

const fromDocs = (language, changes) => blockFromDocs('forward-auth.md', language, changes);
const mapUnknown = { 'portal.example.com 127.0.0.1:4200': `${UNKNOWN} 127.0.0.1:4200;\n$&` };

/** Each starts its proxy. `changes` has the names and the upstreams' ports, and `files` the certificate's. */
const PROXIES = {
  nginx(port, files, changes) {
    const site = fromDocs('nginx', { 'listen 443': `listen 127.0.0.1:${port}`, ...mapUnknown, ...files, ...changes });
    const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
    const folder = tempFolder({
      'nginx.conf': `daemon off; master_process off; pid pid; error_log stderr; events {}
        http { access_log off; ${scratch.join(' ')}\n${site} }`,
    });
    return startProcess(requireProgram('nginx'), ['-p', folder, '-c', 'nginx.conf']);
  },
  caddy(port, files, changes) {
    const site = fromDocs('caddyfile', {
      'grafana.example.net {': `grafana.example.net, ${UNKNOWN} {\nbind 127.0.0.1\ntls ${Object.values(files).join(' ')}`,
      'portal.example.com 127.0.0.1:4200': `${UNKNOWN} 127.0.0.1:4200\n$&`,
      ...changes,
    }).replace(/\.test(?=,| \{)/g, `.test:${port}`);
    const cwd = tempFolder({ Caddyfile: `{\nadmin off\nauto_https off\n}\n${site}` });
    return startProcess(requireProgram('caddy'), ['run'], { cwd, env: { XDG_DATA_HOME: cwd, XDG_CONFIG_HOME: cwd } });
  },
  traefik(port, files, changes) {
    const alias = { 'Host(`portal.example.com`)': `$& || Host(\`${UNKNOWN}\`)` };
    const cwd = tempFolder({ 'routes.yaml': fromDocs('yaml traefik', { ...alias, ...files, ...changes }) });
    const quiet = ['--global.checkNewVersion=false', '--global.sendAnonymousUsage=false'];
    const own = [`--entryPoints.https.address=127.0.0.1:${port}`, '--providers.file.filename=routes.yaml'];
    return startProcess(requireProgram('traefik'), [...quiet, ...own], { cwd });
  },
  // Without an `admin` block, Envoy opens no admin port.
  envoy(port, files, changes) {
    const own = {
      '0.0.0.0, port_value: 443': `127.0.0.1, port_value: ${port}`,
      'domains: [portal': `domains: [${UNKNOWN}, portal`,
    };
    const cwd = tempFolder({ 'envoy.yaml': fromDocs('yaml envoy', { ...own, ...files, ...changes }) });
    const flags = '-c envoy.yaml --disable-hot-restart --concurrency 1 --log-level warn';
    return startProcess(requireProgram('envoy'), flags.split(' '), { cwd });
  },
};
const STATUS_WHEN_DOWN = { nginx: 502, caddy: 502, traefik: 500, envoy: 503 };

async function startBehind(name) {
  const [port, listen, asked] = [await freePort(), await freePort(), await freePort()];
  const [url, wikiUrl, grafanaUrl] = Object.values(HOSTS).map((host) => `https://${host}:${port}`);
  const ca = createCa();
  const groups = Array.from({ length: 500 }, (_, index) => `a-group-with-a-long-name-${index}`);
  const users = [
    { username: 'alice', password: 'alice', roles: ['admin'] },
    { username: 'grace', password: 'grace', claims: { groups } },
  ];
  // Without a back channel, for which the provider would look the portal's name up.
  const metadata = { backchannel_logout_uri: undefined };
  const provider = await startTestProvider({ publicUrl: url, users, client: { metadata } });
  const [app, wiki, grafana] = await Promise.all(
    ['The portal', 'The wiki', 'The charts'].map((title) =>
      startUpstream({
        handler: (_request, response) => response.setHeader('content-type', 'text/html').end(`<h1>${title}</h1>`),
      }),
    ),
  );
  const api = await startUpstream({
    // No echo, which would hand the token to the browser.
    async handler(request, response) {
      api.requests.at(-1).body = await text(request);
      response.end('done');
    },
  });
  const upstreams = [api, app, wiki, grafana];
  const shared = { ...HOSTS, 8080: listen, 4180: asked };
  const config = parse(fromDocs('yaml', { 'https://portal.example.com': url, ...shared }));
  const running = await startGateway({ ...config, providers: { main: provider.config } });
  const { certFile, keyFile } = ca.issueServer([...Object.values(HOSTS), UNKNOWN].map((host) => `DNS:${host}`));
  const proxy = PROXIES[name](
    port,
    { '/etc/ssl/tools/cert.pem': certFile, '/etc/ssl/tools/key.pem': keyFile },
    { ...shared, 3000: api.port, 4200: app.port, 4300: wiki.port, 4400: grafana.port },
  );
  const client = new Visitor({ ca: ca.cert }).route(url, port).route(wikiUrl, port);
  atEnd(() => Promise.all([proxy.stop(), provider.close(), client.close(), ...upstreams.map((one) => one.stop())]));
  await proxy.waitUntil('it to serve', async () => (await client.call(`${url}/bff/healthz`)).status === 200);

  /** Node's own client, since undici rewrites Connection, and takes the name for TLS from Host. */
  async function send(path, headers) {
    const { host, hostname: servername } = new URL(url);
    const target = { host: '127.0.0.1', port, path, servername, ca: ca.cert, agent: false };
    const [reply] = await once(get({ ...target, headers: { host, ...headers } }), 'response');
    return { status: reply.statusCode, text: await text(reply) };
  }
  return { ...running, url, wikiUrl, grafanaUrl, provider, upstreams, app, wiki, grafana, api, client, send };
}

for (const name of Object.keys(PROXIES)) {
  describeWith([name, 'chromium', 'openssl'], `behind ${name}, with the configs of the docs`, () => {
    let stack: Awaited<ReturnType<typeof startBehind>>;
    let chromium: Awaited<ReturnType<typeof launchChromium>>;
    let alice: Awaited<ReturnType<typeof signIn>>;

    async function signIn(user, target = stack.url) {
      const opened = await openContext(chromium, { ignoreHTTPSErrors: true });
      const { page, context } = opened;
      await page.goto(target);
      await pickUser(page, user);
      await page.getByText(/^The (portal|wiki|charts)$/).waitFor();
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
      [stack, chromium] = await Promise.all([
        startBehind(name),
        launchChromium(['--host-resolver-rules=MAP *.test 127.0.0.1']),
      ]);
      alice = await signIn('alice', `${stack.url}/basket?item=7&note=a%26b`);
    });
    beforeEach(() => stack.api.reset());
    afterAll(() => chromium?.close());

    test('a deep link leads through sign-in and back, and the app gets no token and none of our cookies', () => {
      expect(alice.page.url()).toBe(`${stack.url}/basket?item=7&note=a%26b`);
      expect([alice.consoleErrors, alice.cspViolations]).toEqual([[], []]);
      expect(stack.app.requests[0].url).toBe('/basket?item=7&note=a%26b');
      expect(stack.app.requests.filter(({ headers }) => headers.authorization || headers.cookie)).toEqual([]);
    });

    test('one sign-in, begun on a further host, opens all three, and one logout closes them', async () => {
      const before = stack.provider.callsTo('authorization').length;
      const link = '/d/7?from=now-1h&note=a%26b';
      const { page, call, consoleErrors, cspViolations } = await signIn('alice', stack.grafanaUrl + link);
      expect(page.url()).toBe(stack.grafanaUrl + link);
      const tools = [
        [stack.wikiUrl, stack.wiki, 'The wiki'],
        [stack.url, stack.app, 'The portal'],
        [stack.grafanaUrl, stack.grafana, 'The charts'],
      ];
      const cookies = [];
      for (const [url, upstream, title] of tools) {
        await page.goto(url + link);
        await page.getByText(title).waitFor();
        expect(page.url()).toBe(url + link);
        const { headers } = upstream.requests.findLast((request) => request.url === link);
        expect([headers['x-forwarded-host'].split(':')[0], headers.cookie || '']).toEqual([new URL(url).hostname, '']);
        expect((await call('/api/orders')).status).toBe(200);
        const jar = await page.context().cookies(url);
        cookies.push({ host: new URL(url).host, cookie: jar.map((one) => `${one.name}=${one.value}`).join('; ') });
      }
      expect(stack.provider.callsTo('authorization')).toHaveLength(before + 1);
      expect([consoleErrors, cspViolations]).toEqual([[], []]);
      const assertion = stack.wiki.requests[0].headers['x-coatcheck-assertion'];
      expect(decodeJwt(assertion)).toMatchObject({ iss: stack.url, aud: 'wiki', sub: 'alice' });

      const statuses = () =>
        Promise.all(cookies.map(async (one) => (await stack.send('/api', { ...one, 'x-csrf': '1' })).status));
      expect(await statuses()).toEqual([200, 200, 200]);
      const claims = JSON.parse((await call('/bff/user')).text);
      await page.goto(stack.grafanaUrl + claims.find(({ type }) => type === 'bff:logout_url').value);
      expect(await statuses()).toEqual([401, 401, 401]);
      // The logout leads on to a new sign-in, which later tests would count.
      await page.locator('button[name=sample]').first().waitFor();
      await page.context().close();
    });

    test('no other name for a host gets past a rule of the public host', async () => {
      stack.app.reset();
      const { port } = new URL(stack.url);
      expect(await stack.send('/help/open', { host: UNKNOWN })).toEqual({ status: 200, text: '<h1>The portal</h1>' });
      expect((await stack.send('/help/staff', { host: UNKNOWN })).status).toBe(401);
      expect((await stack.send('/page', { host: UNKNOWN })).status).toBe(403);
      // The wiki has no rule for this path.
      expect((await stack.send('/help/staff', { 'x-forwarded-host': 'wiki.alpha.test' })).status).toBe(401);
      for (const host of ['other.test', 'wiki.alpha.test.', 'WIKI.alpha.test', 'portal.alpha.test.']) {
        await stack.send('/help/staff', { host: `${host}:${port}` });
      }
      expect(stack.app.requests.map(({ url }) => url).filter((url) => url !== '/favicon.ico')).toEqual(['/help/open']);
    });

    test('a link from another site needs no new sign-in', async () => {
      const before = stack.provider.callsTo('authorization').length;
      await alice.page.goto(stack.app.url);
      await alice.page.evaluate((target) => location.assign(target), `${stack.url}/linked`);
      await expect.poll(() => stack.app.requests.map(({ url }) => url)).toContain('/linked');
      await alice.page.waitForURL(`${stack.url}/linked`);
      await alice.page.getByText('The portal').waitFor();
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
      const names = `authorization dpop x-user x-coatcheck-assertion x-xsrf-token x-request-id x-forwarded-for x-forwarded-host
        x-http-method-override x-http-method x-method-override x-original-url x-original-uri x-rewrite-url`;
      const headers = { ...Object.fromEntries(names.split(/\s+/).map((one) => [one, 'forged'])), 'x-csrf': '1' };
      for (const [path, upstream] of [
        ['/api/a', stack.api],
        ['/page', stack.app],
        ['/help', stack.app],
      ]) {
        const reply = await stack.client.call(stack.url + path, {
          headers: { ...headers, cookie: await alice.cookie() },
        });
        const seen = upstream.requests.find(({ url }) => url === path);
        expect([reply.status, JSON.stringify(seen.rawHeaders)]).toEqual([200, expect.not.stringContaining('forged')]);
      }
      expect(JSON.stringify(stack.logs)).not.toContain('forged');

      // Traefik keeps such a header, so the gateway refuses. The others drop it.
      const { status } = await stack.send('/help', { x_user: 'forged' });
      expect(status).toBe(name === 'traefik' ? 403 : 200);
      expect(JSON.stringify(stack.app.requests)).not.toContain('forged');
    });

    test.each(['close', 'keep-alive', 'Upgrade'])('"Connection: %s" cannot take our headers away', async (option) => {
      // Envoy refuses a request whose Connection names X-Forwarded-For.
      const connection = `${option}, X-User, Authorization, X-Request-Id${name === 'envoy' ? '' : ', X-Forwarded-For'}`;
      const headers = { connection, 'x-csrf': '1', cookie: await alice.cookie() };
      expect(await stack.send('/api/orders', headers)).toEqual({ status: 200, text: 'done' });
      expect(stack.api.requests[0].headers).toMatchObject({
        'x-user': 'alice',
        authorization: expect.stringMatching(/^Bearer ./),
        'x-request-id': expect.any(String),
        // For a client on loopback, Envoy gives the machine's own address.
        'x-forwarded-for': name === 'envoy' ? expect.stringMatching(/^[\da-f.:]+$/) : '127.0.0.1',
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
      for (const path of ['/bff/auth', '/.coatcheck/auth', '/bff/envoy/api']) {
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
      const headers = { cookie: await alice.cookie(), origin: stack.wikiUrl, 'sec-websocket-version': '13' };
      expect((await stack.client.call(`${stack.url}/api/live`, { headers })).json().code).toBe('csrf');
      expect(stack.api.requests).toHaveLength(1);
    });

    test('a token of over 12 KB gets through, and logout ends its session', async () => {
      const grace = await signIn('grace');
      expect((await grace.call('/api/orders')).status).toBe(200);
      expect(tokenIn(stack.api.requests[0]).length).toBeGreaterThan(12 * 1024);

      stack.grafana.reset();
      await grace.page.goto(stack.grafanaUrl);
      await grace.page.getByText('This needs a role').waitFor();
      expect(stack.grafana.requests).toEqual([]);
      await grace.page.goto(stack.url);

      const cookie = await grace.cookie();
      const claims = JSON.parse((await grace.call('/bff/user')).text);
      await grace.page.goto(stack.url + claims.find(({ type }) => type === 'bff:logout_url').value);
      expect((await stack.client.call(`${stack.url}/api/orders`, { headers: { cookie } })).status).toBe(401);
      expect(stack.api.requests).toHaveLength(1);
    });

    test('with the gateway down, nothing gets through', async () => {
      await stack.gateway.close();
      stack.app.reset();
      expect((await alice.call('/api/orders')).status).toBe(STATUS_WHEN_DOWN[name]);
      expect((await alice.call('/page')).status).toBe(STATUS_WHEN_DOWN[name]);
      expect([stack.api.requests, stack.app.requests]).toEqual([[], []]);
    });
  });
}
