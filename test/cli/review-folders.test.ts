import { expect, it } from 'vitest';
import { reviewFolders } from '../../src/cli/check/review-folders.js';
import { parseConfig } from '../../src/config/parse-config.js';
import { startDev } from '../support/dev.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';

const INDEX = { 'index.html': '<h1>App</h1>' };
const page = (html) => ({ 'index.html': html, 'assets/app.js': '' });
const workbox = (options = '') => ({
  ...INDEX,
  'sw.js': `e.registerRoute(new e.NavigationRoute(e.createHandlerBoundToURL("index.html")${options}))`,
});
const angular = (more) => ({ ...INDEX, 'ngsw.json': JSON.stringify(more) });
const EVERY_URL = { positive: true, regex: '^\\/.*$' };
const HASHED = angular({ hashTable: { '/index.html': 'a'.repeat(40) } });

it.each(
  [
    ['no index', {}, {}, 'has no index.html'],
    ['no fallback file', INDEX, { fallback: '200.html' }, 'has no 200.html'],
    ['a fallback in place of the index', { '200.html': '' }, { fallback: '200.html' }],
    ['an unused 404.html', { ...INDEX, '404.html': '' }, {}, 'fallback: 404.html'],
    ['a 404.html and a choice', { ...INDEX, '404.html': '' }, { fallback: 'off' }],
    ['a build for the root', page('<script src="/assets/app.js"></script>'), { path: '/shop' }, 'base path /, '],
    ['a build for a prefix', page('<script src="/shop/assets/app.js"></script>'), {}, 'base path /shop/, '],
    ['a wrong base element', page('<base href="/"><script src="assets/app.js"></script>'), { path: '/a' }, 'for /a/:'],
    ['the right base', page('<script src="/shop/assets/app.js"></script>'), { path: '/shop' }],
    [
      'scripts from elsewhere',
      page('<script src="/env.js"></script><script src="//cdn.test/x/assets/app.js"></script>'),
      {},
    ],
    ['Workbox as it comes', workbox(), {}, 'answers /bff/login, /bff/logout, /signin-oidc, /signout-callback-oidc'],
    ['half a deny list', workbox(',{denylist:[/^\\/bff[/]/,/^\\/signout-/]}'), {}, 'answers /signin-oidc from'],
    ['a whole deny list', workbox(',{denylist:[/^\\/(bff|sign)/]}'), {}],
    ['an allow list', workbox(',{allowlist:[/^\\/$/]}'), {}],
    ['a worker out of reach', workbox(), { path: '/shop' }],
    ['Angular’s worker', angular({ navigationUrls: [EVERY_URL] }), {}, 'navigationUrls'],
    ['Angular’s with exclusions', angular({ navigationUrls: [EVERY_URL, { positive: false, regex: 'bff|sign' }] }), {}],
    ['a broken ngsw.json', { ...INDEX, 'ngsw.json': '{' }, {}],
    ['a hash of the page', HASHED, {}, 'hash of index.html'],
    ['a hash of an unstamped page', HASHED, { csp: 'baseline' }],
    ['an inline handler', page('<button onclick="go()">'), {}, 'onclick attribute'],
    ['Angular’s lazy stylesheet', page(`<link rel="stylesheet" onload="this.media='all'">`), {}],
    ['WebAssembly', { ...INDEX, 'assets/a.wasm': '' }, {}, 'cspAllowWasm'],
    ['allowed WebAssembly', { ...INDEX, 'assets/a.wasm': '' }, { cspAllowWasm: true }],
  ].map(([name, files, route, said]) => ({ name, files, route, said })),
)('reviews a folder with $name', async ({ files, route, said }) => {
  const config = await parseConfig({
    publicUrl: 'http://localhost:8080',
    providers: { main: { issuer: 'http://127.0.0.1:1', clientId: 'a', clientSecret: 'b' } },
    routes: [{ path: '/', app: tempFolder(files), ...route }],
  });
  const findings = reviewFolders(config).map(({ text, cure }) => `${text} ${cure}`);
  expect(findings).toEqual(said ? [expect.stringContaining(said)] : []);
});

it('dev shows the warnings, and --require-sign-in guards the whole app', async () => {
  const [dev, misused] = await Promise.all([
    startDev(['--app', tempFolder(workbox()), '--require-sign-in']),
    runCli(['dev', '--require-sign-in']),
  ]);
  expect(dev.process.stdout).toMatch(/Warning .*sw\.js.*\n.*navigateFallbackDenylist/);
  for (const path of ['/', '/sw.js']) expect((await fetch(dev.url + path)).status).toBe(401);
  expect([misused.status, misused.stderr]).toEqual([2, expect.stringContaining('needs --app')]);
  await dev.process.stop();
});
