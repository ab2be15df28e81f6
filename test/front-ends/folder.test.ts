import { mkdirSync, renameSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, it } from 'vitest';
import { isHashedAsset } from '../../src/hosting/is-hashed-asset.js';
import { createGateway, loadConfig } from '../../src/index.js';
import { createCa } from '../support/certificates.js';
import { atEnd, SESSION_KEY, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { tempFolder } from '../support/temp.js';
import { Visitor } from '../support/visitor.js';

const SCRIPT = 'console.log("the app");';
const LARGE = Buffer.alloc(9 * 2 ** 20, 'abcdefghij');
const TYPES = {
  'app.js': 'text/javascript; charset=utf-8',
  'a.mjs': 'text/javascript; charset=utf-8',
  'a.css': 'text/css; charset=utf-8',
  'a.wasm': 'application/wasm',
  'a.svg': 'image/svg+xml',
  'a.woff2': 'font/woff2',
  'a.mp4': 'video/mp4',
  'a.webmanifest': 'application/manifest+json; charset=utf-8',
  'a.unheard-of': 'application/octet-stream',
  html: 'application/octet-stream',
};

const root = tempFolder({
  ...Object.fromEntries(Object.keys(TYPES).map((name) => [`site/${name}`, SCRIPT])),
  'site/index.html': '<title>Shop</title>',
  'site/app.js.gz': gzipSync(SCRIPT),
  'site/app.js.br': brotliCompressSync(SCRIPT),
  'site/assets/index-Bx7aQ2_k.js': SCRIPT,
  'site/digits.txt': '0123456789',
  'site/empty.txt': '',
  'site/large.bin': LARGE,
  'site/grüße 100%.txt': 'hello',
  'site/guide/index.html': '<title>Guide</title>',
  'site/.env': 'SECRET',
  'site/.git/config': 'SECRET',
  'site/guide/.well-known/a.txt': 'SECRET',
  'site/.well-known/security.txt': 'Contact: us',
  'site/staff/index.html': '<title>SECRET</title>',
  'site/staff/assets/staff-Bx7aQ2_k.js': 'SECRET',
  'site-old/a.txt': 'SECRET',
  'kept/index.html': '<title>SECRET</title>',
  'kept/open/index.html': '<title>Open</title>',
  'kept/open/a.txt': 'open',
  'plain/index.html': '<script src="/1.js"></script>',
});
const site = join(root, 'site');
symlinkSync('../site-old/a.txt', join(site, 'out.txt'));
symlinkSync('../site-old', join(site, 'out'));
symlinkSync('../site-old/a.txt', join(site, 'digits.txt.gz'));
symlinkSync('.env', join(site, 'env.txt'));
symlinkSync('loop', join(site, 'loop'));
symlinkSync('digits.txt', join(site, 'alias.txt'));

let stack: Awaited<ReturnType<typeof startStack>>;
let browser: Visitor;
const get = (path, headers = {}, method = 'GET') => browser.call(stack.url + path, { headers, method });

beforeAll(async () => {
  const routes = [
    { path: '/', app: site },
    { path: '/staff', app: join(site, 'staff'), auth: 'session', require: { roles: 'admin' } },
    { path: '/help/en', app: join(site, 'guide') },
    { path: '/open', app: join(root, 'kept'), stripPrefix: false },
    { path: '/plain', app: join(root, 'plain'), csp: 'baseline' },
  ];
  stack = await startStack({ config: { routes } });
  browser = stack.visitor();
});

describe('a build folder', () => {
  it('gives index.html to a navigation that matches no file, and 404 to anything else', async () => {
    for (const path of ['/', '/orders/7', '/users/jane.doe?x=1', '/assets']) {
      expect(await browser.navigate(stack.url + path)).toMatchObject({ status: 200, text: '<title>Shop</title>' });
    }
    for (const destination of ['script', 'style', 'image', 'empty']) {
      const reply = await get('/assets/gone-Bx7aQ2_k.js', { 'sec-fetch-dest': destination, accept: 'text/html' });
      expect([reply.status, reply.headers['cache-control']]).toEqual([404, 'no-store']);
    }
  });

  it('tells a navigation by Accept where the browser sends no fetch metadata', async () => {
    const bare = { 'sec-fetch-dest': undefined, 'sec-fetch-mode': undefined, 'sec-fetch-site': undefined };
    expect((await get('/orders', { ...bare, accept: 'text/html' })).status).toBe(200);
    expect((await get('/orders', bare)).status).toBe(404);
  });

  it('does not answer a mistyped endpoint with the app', async () => {
    expect((await browser.navigate(`${stack.url}/bff/usr`)).status).toBe(404);
  });

  it.each(Object.entries(TYPES))('sends %s as %s', async (name, type) => {
    expect(await get(`/${name}`)).toMatchObject({ text: SCRIPT, headers: { 'content-type': type } });
  });

  it('serves encoded names, empty files, large files, links within the folder and .well-known', async () => {
    expect((await get('/gr%C3%BC%C3%9Fe%20100%25.txt')).text).toBe('hello');
    expect(await get('/empty.txt')).toMatchObject({ status: 200, text: '' });
    expect((await get('/large.bin')).text === LARGE.toString()).toBe(true);
    expect((await get('/alias.txt')).text).toBe('0123456789');
    expect((await get('/.well-known/security.txt')).text).toBe('Contact: us');
  });

  it('adds the slash to a subfolder, and stays on this origin', async () => {
    const page = await browser.navigate(`${stack.url}/guide?a=1`);
    expect([page.url, page.text]).toEqual([`${stack.url}/guide/?a=1`, '<title>Guide</title>']);
    expect(new URL((await browser.navigate(`${stack.url}//guide`)).url).origin).toBe(stack.url);
  });

  it('answers HEAD without a body, and other methods with 405', async () => {
    for (const [path, length] of Object.entries({ '/digits.txt': '10', '/': '19' })) {
      expect(await get(path, {}, 'HEAD')).toMatchObject({ text: '', headers: { 'content-length': length } });
    }
    expect(await get('/digits.txt', {}, 'POST')).toMatchObject({ status: 405, headers: { allow: 'GET, HEAD' } });
  });

  it.each(['/digits.txt', '/large.bin'])('answers 304 to either validator of %s', async (path) => {
    const { etag, 'last-modified': date } = (await get(path, {}, 'HEAD')).headers;
    expect(await get(path, { 'if-none-match': `"x", W/${etag}` })).toMatchObject({ status: 304, headers: { etag } });
    expect((await get(path, { 'if-modified-since': date })).status).toBe(304);
    expect((await get(path, { 'if-none-match': '"x"', 'if-modified-since': date }, 'HEAD')).status).toBe(200);
  });

  it('notices a new release whose files have the same size and date', async () => {
    const file = join(root, 'plain/index.html');
    utimesSync(file, 1, 1);
    const { etag } = (await get('/plain/')).headers;
    writeFileSync(`${file}.new`, '<script src="/2.js"></script>');
    utimesSync(`${file}.new`, 1, 1);
    renameSync(`${file}.new`, file);
    expect((await get('/plain/', { 'if-none-match': etag })).text).toContain('2.js');
  });

  it.each([
    ['bytes=2-4', 206, '234', 'bytes 2-4/10'],
    ['bytes=-3', 206, '789', 'bytes 7-9/10'],
    ['bytes=8-99', 206, '89', 'bytes 8-9/10'],
    ['bytes=10-', 416, '', 'bytes */10'],
    ['bytes=0-1,5-6', 200, '0123456789', undefined],
    ['lines=1-2', 200, '0123456789', undefined],
  ])('answers Range: %s with %i', async (range, status, text, contentRange) => {
    const reply = await get('/digits.txt', { range });
    expect([reply.status, reply.text, reply.headers['content-range']]).toEqual([status, text, contentRange]);
  });

  it('sends a range only of the version that If-Range names', async () => {
    const { etag } = (await get('/digits.txt')).headers;
    expect((await get('/digits.txt', { range: 'bytes=0-0', 'if-range': etag })).text).toBe('0');
    expect((await get('/digits.txt', { range: 'bytes=0-0', 'if-range': '"old"' })).text).toBe('0123456789');
  });

  it('picks a precompressed file that the browser takes, each with an ETag of its own', async () => {
    const cases = { 'gzip, deflate, br': 'br', 'GZIP, br;q=0': 'gzip', identity: undefined };
    const tags = new Set();
    for (const [accepted, encoding] of Object.entries(cases)) {
      const response = await fetch(`http://127.0.0.1:${stack.port}/app.js`, {
        headers: { 'accept-encoding': accepted },
      });
      const headers = Object.fromEntries(response.headers);
      expect([headers['content-encoding'], await response.text()]).toEqual([encoding, SCRIPT]);
      expect(headers).toMatchObject({ vary: 'Accept-Encoding', 'content-type': TYPES['app.js'] });
      tags.add(headers.etag);
    }
    expect(tags.size).toBe(3);
    expect((await get('/app.js', { 'accept-encoding': 'br', range: 'bytes=0-6' })).text).toBe('console');
  });

  it('lets hashed assets be cached for a year, others until they change, and a stamped page not at all', async () => {
    const lifetimeOf = async (path) => (await get(path)).headers['cache-control'];
    expect(await lifetimeOf('/assets/index-Bx7aQ2_k.js')).toBe('public, max-age=31536000, immutable');
    expect(await lifetimeOf('/app.js')).toBe('public, no-cache');
    expect(await lifetimeOf('/')).toBe('no-store');
  });

  it("knows the bundlers' hashes from words and dates", () => {
    const hashed = [
      'main-5INURTSO.js',
      'static/js/main.3f2a9c1b.chunk.js',
      '_next/static/a/b.js',
      'assets/a-D8b4-HJx.png',
    ];
    const named = ['service-worker.js', 'app-settings.js', 'report-20240131.pdf', 'a.3f2a9c1b.html', 'app-MainMenu.js'];
    expect([...hashed, ...named].filter(isHashedAsset)).toEqual(hashed);
  });

  it('keeps serving after a client leaves in the middle of a file', async () => {
    const { body } = await browser.stream(`${stack.url}/large.bin`);
    for await (const _ of body) break;
    expect((await get('/digits.txt')).status).toBe(200);
    expect(stack.logs.filter(({ level }) => level === 'error')).toEqual([]);
  });
});

describe('what a folder never serves', () => {
  it.each([
    ...['/.env', '/%2eenv', '/.git/config', '/guide/.well-known/a.txt', '/env.txt', '/out.txt', '/out/a.txt', '/loop'],
    ...[
      '/../site-old/a.txt',
      '/%2e%2e/site-old/a.txt',
      '/..%2fsite-old/a.txt',
      '/..%5csite-old/a.txt',
      '/guide%2f.env',
    ],
    ...['/.well-known/../.env', '/help/en/../.env', '/digits.txt%00', '/%ff', '/digits.txt/x', `/${'a'.repeat(300)}`],
  ])('%.40s', async (path) => {
    expect([400, 404]).toContain((await get(path)).status);
    expect((await browser.navigate(stack.url + path)).text).not.toContain('SECRET');
  });

  it('a precompressed file that links out of the folder', async () => {
    expect((await get('/digits.txt', { 'accept-encoding': 'gzip' })).text).toBe('0123456789');
  });

  it('the config, its secrets, key files and the store, in every release of a folder that is swapped', async () => {
    const port = await freePort();
    const { key, cert } = createCa().issueServer();
    const config = `
publicUrl: http://localhost:${port}
listen: 127.0.0.1:${port}
providers:
  main: { issuer: ${stack.provider.issuer}, clientId: a, clientSecret: "\${file:secret.txt}" }
session: { store: data, keys: ["\${file:keys/session.txt}"] }
log: { level: error, access: false }
routes:
  - { path: /, app: . }
  - { path: /api, api: "https://127.0.0.1:${stack.upstream.port}", tls: { key: keys/tls.key, cert: keys/tls.crt } }`;
    const files = { 'coatcheck.yaml': config, 'secret.txt': 'SECRET', 'keys/session.txt': SESSION_KEY };
    const releases = ['one', 'two'].map((name) => {
      const folder = tempFolder({ ...files, 'keys/tls.key': key, 'keys/tls.crt': cert, 'index.html': name });
      symlinkSync('secret.txt', join(folder, 'alias.txt'));
      mkdirSync(join(folder, 'data'), { mode: 0o700 });
      writeFileSync(join(folder, 'data/note.txt'), 'SECRET');
      return folder;
    });
    const current = join(tempFolder(), 'current');
    symlinkSync(releases[0], current);
    const gateway = await createGateway(await loadConfig(join(current, 'coatcheck.yaml')));
    atEnd(() => gateway.close());
    await gateway.listen();

    const url = `http://localhost:${port}`;
    const visitor = new Visitor();
    atEnd(() => visitor.close());
    for (const name of ['one', 'two']) {
      expect((await visitor.navigate(url)).text).toBe(name);
      for (const path of [...Object.keys(files), 'keys/tls.key', 'alias.txt', 'data/note.txt']) {
        expect([name, path, (await visitor.call(`${url}/${path}`)).status]).toEqual([name, path, 404]);
      }
      symlinkSync(releases[1], `${current}.new`);
      renameSync(`${current}.new`, current);
    }
    renameSync(current, `${current}.gone`);
    expect((await visitor.navigate(url)).status).toBe(404);
  });
});

describe('a protected folder', () => {
  const ASSET = '/staff/assets/staff-Bx7aQ2_k.js';

  it('sends a visitor to sign-in and back, and stays out of shared caches', async () => {
    const alice = stack.visitor();
    expect((await alice.call(stack.url + ASSET)).status).toBe(401);
    const page = await alice.answerProvider(await alice.navigate(`${stack.url}/staff/rota?week=2`));
    expect([page.url, page.text]).toEqual([`${stack.url}/staff/rota?week=2`, '<title>SECRET</title>']);
    expect((await alice.call(stack.url + ASSET)).headers['cache-control']).toBe('private, max-age=31536000, immutable');
  });

  it('refuses a user without the role', async () => {
    const bob = await stack.signIn({ user: 'bob' });
    expect((await bob.call(stack.url + ASSET)).status).toBe(403);
    expect((await bob.navigate(`${stack.url}/staff/`)).status).toBe(403);
  });

  it.each(['//staff', '/%73taff', '/Staff', '/./staff', '/guide/../staff', '/staff%2f', '/staff.', '/staff;'])(
    'is not reached as %s through the public folder around it',
    async (path) => expect([400, 401]).toContain((await get(`${path}/index.html`)).status),
  );
});

describe('a folder under a prefix', () => {
  it('has its own files and its own index.html', async () => {
    const page = await browser.navigate(`${stack.url}/help/en`);
    expect([page.url, page.text]).toEqual([`${stack.url}/help/en/`, '<title>Guide</title>']);
    expect((await browser.navigate(`${stack.url}/help/en/a/b`)).text).toBe('<title>Guide</title>');
    expect((await get('/help/en/app.js')).status).toBe(404);
  });

  it('with stripPrefix: false serves only what is under that prefix in the folder', async () => {
    expect((await get('/open/a.txt')).text).toBe('open');
    expect((await browser.navigate(`${stack.url}/open/missing`)).text).toBe('<title>Open</title>');
  });

  it('is under the path of the public URL', async () => {
    const routes = [{ path: '/', app: site }];
    const { url, visitor } = await startStack({
      publicUrl: (port) => `http://localhost:${port}/shop`,
      config: { routes },
    });
    const guest = visitor();
    expect(await guest.navigate(url)).toMatchObject({ url: `${url}/`, text: '<title>Shop</title>' });
    expect((await guest.navigate(`${url}/orders/7`)).text).toBe('<title>Shop</title>');
    expect((await guest.call(`${url}/app.js`)).text).toBe(SCRIPT);
    expect((await guest.call(new URL('/app.js', url).href)).status).toBe(404);
  });
});
