import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { createMapStore } from '../front-ends/map-store.js';
import { launchChromium, openContext } from '../support/chromium.js';
import { SESSION_KEY, startStack } from '../support/gateway.js';
import { pickUser } from '../support/provider-pages.js';
import { tempFolder } from '../support/temp.js';

type Stack = Awaited<ReturnType<typeof startStack>>;
let chromium: Awaited<ReturnType<typeof launchChromium>>;
let tab: Awaited<ReturnType<typeof openContext>>;

beforeAll(async () => {
  chromium = await launchChromium();
  tab = await openContext(chromium);
});
afterEach(async () => {
  await tab.page.goto('about:blank');
  await tab.context.clearCookies();
  tab.cspViolations.length = 0;
});
afterAll(() => chromium?.close());

const shown = (selector) => expect.poll(() => tab.page.textContent(selector).catch(() => undefined));

describe('under the strict policy', () => {
  const app = tempFolder({
    'index.html': `<!doctype html><link rel="icon" href="data:,"><link rel="modulepreload" href="/preloaded.js">
<script>ran = ['inline']</script><script src="/classic.js"></script><script type="module" src="/main.js"></script>
<style>p { color: red }</style><form method="post" action="/bff/logout"><button>Sign out</button></form>`,
    'classic.js': `ran.push('classic'); document.head.append(Object.assign(document.createElement('script'), { src: '/added.js' }))`,
    'added.js': `ran.push('added')`,
    'preloaded.js': `ran.push('preloaded')`,
    'lazy.js': `ran.push('lazy')`,
    'main.js': `import '/preloaded.js'; import('/lazy.js');
const blob = URL.createObjectURL(new Blob(['postMessage("blob worker")']));
for (const [url, type] of [['/worker.js', 'classic'], ['/module-worker.js', 'module'], [blob, 'classic']])
  new Worker(url, { type }).onmessage = ({ data }) => ran.push(data);
navigator.serviceWorker.register('/sw/worker.js').then(() => ran.push('service worker'));`,
    'worker.js': `importScripts('/part.js')`,
    'part.js': `postMessage('worker')`,
    'module-worker.js': `import { name } from '/name.js'; await import('/name.js?again'); postMessage(name)`,
    'name.js': `export const name = 'module worker'`,
    'sw/worker.js': `importScripts('/empty.js')`,
    'empty.js': '',
    'wasm.html': `<script>result = WebAssembly.instantiateStreaming(fetch('/a.wasm')).then(() => 'runs', (error) => error.name)</script>`,
    'a.wasm': Buffer.from('0061736d01000000', 'hex'),
    'drawing.svg': `<svg xmlns="http://www.w3.org/2000/svg"><script>window.attacked = true</script></svg>`,
  });
  const HANDLER = '<img src="data:," onerror="window.attacked = true">';
  const inject = (markup) => tab.page.evaluate((text) => document.body.insertAdjacentHTML('beforeend', text), markup);
  const attacked = () => tab.page.evaluate('window.attacked');
  const violations = () => expect.poll(() => tab.cspViolations.join());
  let stack: Stack;

  beforeAll(async () => {
    const handler = ({ headers }, response) =>
      response
        .setHeader('content-type', 'text/html')
        .end(`<script nonce="${headers['x-nonce']}">ran = true</script><script>attacked = true</script>`);
    const config = ({ upstream }) => ({
      routes: [
        { path: '/', app },
        { path: '/wasm', app, cspAllowWasm: true },
        { path: '/trial', app, cspReportOnly: true },
        { path: '/isolated', app, crossOriginIsolation: true },
        { path: '/server', app: upstream.url, csp: 'strict' },
      ],
    });
    stack = await startStack({ config, upstream: { handler } });
  });

  it("the build's scripts, preloads, imports and workers run with no violation", async () => {
    await tab.page.goto(stack.url);
    await expect
      .poll(() => tab.page.evaluate('ran.sort().join(", ")'))
      .toBe('added, blob worker, classic, inline, lazy, module worker, preloaded, service worker, worker');
    expect(tab.cspViolations).toEqual([]);
  });

  it.each([
    [HANDLER, 'script-src-attr'],
    ['<iframe srcdoc="<script>parent.attacked = true</script>"></iframe>', 'script-src-elem'],
    ['<object data="/drawing.svg"></object>', 'object-src'],
    ['<base href="http://127.0.0.1:1/">', 'base-uri'],
  ])('injected %s is blocked', async (markup, directive) => {
    await tab.page.goto(stack.url);
    await inject(markup);
    await violations().toContain(directive);
    expect([await attacked(), await tab.page.evaluate('document.baseURI')]).toEqual([undefined, `${stack.url}/`]);
  });

  it('report-only mode reports the same handler and lets it run', async () => {
    await tab.page.goto(`${stack.url}/trial/`);
    await inject(HANDLER);
    await violations().toContain('script-src-attr');
    await expect.poll(attacked).toBe(true);
  });

  it('a server-rendered script runs only with the nonce, and a script in an SVG file never', async () => {
    await tab.page.goto(`${stack.url}/server`);
    expect([await tab.page.evaluate('window.ran'), await attacked()]).toEqual([true, undefined]);
    await tab.page.goto(`${stack.url}/drawing.svg`);
    expect(await attacked()).toBeUndefined();
  });

  it('WebAssembly needs its switch', async () => {
    await tab.page.goto(`${stack.url}/wasm.html`);
    expect(await tab.page.evaluate('result')).toBe('CompileError');
    await tab.page.goto(`${stack.url}/wasm/wasm.html`);
    expect(await tab.page.evaluate('result')).toBe('runs');
  });

  it('a page is cross-origin isolated only where its route says so', async () => {
    for (const [path, isolated] of Object.entries({ '/wasm.html': false, '/isolated/wasm.html': true })) {
      await tab.page.goto(stack.url + path);
      expect(await tab.page.evaluate('crossOriginIsolated')).toBe(isolated);
    }
  });

  it('another origin cannot frame a page', async () => {
    await tab.page.goto(`${stack.upstream.url}/`);
    await inject(`<iframe src="${stack.url}/wasm.html"></iframe>`);
    await expect.poll(() => tab.consoleErrors.join()).toContain('frame-ancestors');
  });

  it('a form signs out by way of the provider, and no form posts anywhere else', async () => {
    const { page } = tab;
    await page.goto(`${stack.url}/bff/login`);
    await pickUser(page);
    await page.click('text=Sign out');
    await expect.poll(() => stack.provider.callsTo('endSession')).toHaveLength(1);
    await expect.poll(() => stack.logs.map(({ path }) => path)).toContain('/signout-callback-oidc');
    await page.waitForURL(`${stack.url}/`);
    expect([tab.cspViolations, await tab.context.cookies(stack.url)]).toEqual([
      [],
      expect.not.arrayContaining([expect.objectContaining({ name: 'XSRF-TOKEN' })]),
    ]);

    stack.upstream.reset();
    await inject(`<form id="leak" method="post" action="${stack.upstream.url}"></form>`);
    await page.evaluate('leak.submit()');
    await violations().toContain('form-action');
    expect(stack.upstream.requests).toEqual([]);
  });
});

// Each script uses nothing but its own contract, and gives `name`, `signIn`, `signOut` and the `headers` of an API call.
const DIALECTS = {
  bff: {
    script: `const headers = { 'X-CSRF': '1' };
const reply = await fetch('/bff/user', { headers });
const claim = ((claims) => (type) => claims.find((one) => one.type === type)?.value)(reply.ok ? await reply.json() : []);
const name = claim('name');
const signIn = () => location.assign('/bff/login?returnUrl=/orders');
const signOut = () => location.assign(claim('bff:logout_url') + '&returnUrl=/bye');`,
    landings: ['/orders', '/bye'],
  },
  'auth-gateway': {
    script: `const { name } = await (await fetch('/userinfo')).json();
const headers = { 'X-XSRF-TOKEN': /XSRF-TOKEN=([^;]*)/.exec(document.cookie)?.[1] };
const signIn = () => location.assign('/login?redirectUrl=/orders');
const signOut = () => location.assign('/logout?redirectUrl=/bye');`,
    landings: ['/orders', '/bye'],
    userPaths: ['/userinfo'],
    anonymous: {},
    signedIn: { sub: 'alice', roles: ['admin', 'user'] },
    logout: ['GET', '/logout'],
  },
  auth0: {
    script: `const user = await (await fetch('/bff/getUser')).json();
const name = user.isAuthenticated && user.claims.find(({ type }) => type === 'name').value;
const headers = { 'X-CSRF': '1' };
const signIn = () => location.assign('/bff/login');
const signOut = () => location.assign('/bff/logout');`,
    landings: ['/', '/'],
    callbackPath: '/callback',
    userPaths: ['/bff/getUser', '/bff/GetUser', '/BFF/getuser'],
    anonymous: { isAuthenticated: false, claims: [] },
    signedIn: { isAuthenticated: true, claims: expect.arrayContaining([{ type: 'sub', value: 'alice' }]) },
    logout: ['GET', '/bff/logout'],
  },
  blazor: {
    script: `const user = await (await fetch('/api/User')).json();
const name = user.isAuthenticated && user.claims.find(({ type }) => type === user.nameClaimType).value;
const [token] = document.getElementsByName('__RequestVerificationToken');
const headers = { 'X-XSRF-TOKEN': token.value };
const signIn = () => location.assign('/api/account/login?returnUrl=/orders&claimsChallenge=');
function signOut() {
  const form = Object.assign(document.createElement('form'), { method: 'post', action: '/api/Account/Logout' });
  form.append(token);
  document.body.appendChild(form).submit();
}`,
    landings: ['/orders', '/'],
    userPaths: ['/api/User', '/API/user'],
    anonymous: { isAuthenticated: false, nameClaimType: 'name', roleClaimType: 'roles', claims: [] },
    signedIn: { roleClaimType: 'roles', claims: expect.arrayContaining([{ type: 'roles', value: 'admin' }]) },
    logout: ['POST', '/api/account/logout'],
  },
};

const pageOf = (
  script,
) => `<!doctype html><body><button id="go"></button><p id="api"></p><script type="module">${script}
Object.assign(go, { textContent: name ? 'Sign out ' + name : 'Sign in', onclick: name ? signOut : signIn });
const call = await fetch('/api/orders', { method: 'POST', headers });
api.textContent = call.ok ? (await call.json()).url : call.status;
</script>`;

describe.each(Object.keys(DIALECTS))('the dialect %s', (dialect) => {
  const { script, landings, callbackPath, userPaths, anonymous, signedIn, logout } = DIALECTS[dialect];
  const store = createMapStore();
  let stack: Stack;

  beforeAll(async () => {
    const app = tempFolder({ 'index.html': pageOf(script) });
    const config = ({ upstream }) => ({
      dialect,
      session: { keys: [SESSION_KEY] },
      routes: [
        { path: '/api', api: `${upstream.url}/v1` },
        { path: '/', app },
      ],
    });
    stack = await startStack({ config, hooks: { store }, provider: { client: { callbackPath } } });
  });

  it('lets a page that knows only its contract sign in, read the user, call an API and sign out', async () => {
    const { page } = tab;
    const { url, upstream } = stack;
    await page.goto(url);
    await shown('#api').toBe('401');
    expect(upstream.requests).toEqual([]);
    await page.click('text=Sign in');
    await pickUser(page);
    await shown('#api').toBe('/v1/orders');
    await shown('#go').toBe('Sign out Alice Sample');
    expect(page.url()).toBe(url + landings[0]);
    expect(stack.provider.issued).toContain(upstream.requests[0].headers.authorization.replace('Bearer ', ''));

    // A link from another site comes without the Strict cookie.
    await page.goto(upstream.url);
    await page.evaluate((target) => location.assign(target), `${url}/linked`);
    await shown('#api').toBe('/v1/orders');

    await page.click('#go');
    await shown('#api').toBe('401');
    expect(stack.provider.callsTo('endSession')).toHaveLength(1);
    await shown('#go').toBe('Sign in');
    expect(page.url()).toBe(url + landings[1]);
    expect([(await stack.gateway.listSessions()).sessions, tab.cspViolations]).toEqual([[], []]);
  });

  if (!userPaths) return;
  const noHeader = { 'x-csrf': undefined };

  it('answers 200 with its own shape of the user, and 503 when the store is down', async () => {
    const alice = await stack.signIn();
    for (const path of userPaths) {
      const replies = [stack.visitor(), alice].map((browser) => browser.call(stack.url + path, { headers: noHeader }));
      const [guest, user] = await Promise.all(replies);
      expect([guest.status, guest.json()]).toEqual([200, anonymous]);
      expect([user.json(), user.headers['cache-control']]).toMatchObject([signedIn, 'no-store']);
      expect(stack.provider.leaksIn(user.text)).toEqual([]);
    }
    store.down = true;
    const reply = await alice.call(stack.url + userPaths[0]);
    store.down = false;
    expect([reply.status, reply.json().code]).toEqual([503, 'store_unavailable']);
  });

  it('keeps the checks of the standard endpoints', async () => {
    const { url, upstream } = stack;
    const alice = await stack.signIn();
    const from = 'http://localhost:1/';
    upstream.reset();
    for (const headers of [{}, { ...noHeader, origin: undefined }]) {
      expect((await alice.call(url + userPaths[0], { from, headers })).json().code).toBe('csrf');
    }
    expect((await alice.call(`${url}/api/orders`, { method: 'POST', from, headers: noHeader })).json().code).toBe(
      'csrf',
    );
    expect(upstream.requests).toEqual([]);

    const [method, path] = logout;
    const form = method === 'POST' ? { __RequestVerificationToken: 'guessed' } : undefined;
    expect((await alice.navigate(url + path, { from, form })).text).toContain('Do you want to sign out');
    const login = path.replace('logout', 'login');
    for (const name of ['returnUrl', 'redirectUrl']) {
      expect((await alice.navigate(`${url}${login}?${name}=//127.0.0.1:1/`, { follow: false })).status).toBe(400);
    }
    expect((await alice.call(`${url}/bff/user`)).status).toBe(200);
  });

  if (dialect === 'auth-gateway') {
    it('tells its version', async () => {
      expect((await stack.visitor().call(`${stack.url}/gatewaystatus`)).json().version).toMatch(/^\d+\.\d+\.\d+/);
    });
  }

  if (dialect === 'blazor') {
    it('passes a claims challenge on to the provider', async () => {
      const claims = JSON.stringify({ id_token: { acr: { essential: true, value: 'mfa' } } });
      await stack
        .visitor()
        .navigate(`${stack.url}/api/Account/Login?${new URLSearchParams({ claimsChallenge: claims })}`);
      expect(stack.provider.calls.map(({ params }) => params.claims)).toContain(claims);
    });

    it('signs out by the token alone where the browser names no origin', async () => {
      const alice = await stack.signIn();
      const [, token] = /name="__RequestVerificationToken" value="(.+?)"/.exec((await alice.navigate(stack.url)).text);
      const headers = { origin: undefined, 'sec-fetch-site': undefined };
      await alice.navigate(`${stack.url}/api/Account/Logout`, { headers, form: { __RequestVerificationToken: token } });
      expect((await alice.call(`${stack.url}/api/User`)).json().isAuthenticated).toBe(false);
    });
  }
});
