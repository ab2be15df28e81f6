import { hash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import { expect, it } from 'vitest';
import { startStack } from '../support/gateway.js';
import { tempFolder } from '../support/temp.js';
import { clientOf } from '../support/wire.js';

const SCRIPT = 'console.log("hello");\n'.repeat(500);
const LARGE = SCRIPT.repeat(30);
const app = tempFolder({
  ...{
    'index.html': 'home',
    'about.html': 'about',
    'about/team.html': 'team',
    'blog/index.html': 'blog',
    '404.html': 'lost',
  },
  ...{ 'app.js': SCRIPT, 'changing.js': SCRIPT, 'tiny.js': '1', 'photo.png': SCRIPT, 'big.html': SCRIPT },
  ...{ 'staff.html': 'secret', 'staff.html.gz': 'secret', 'staff/pay.js': 'secret', 'loud.HTML': 'secret' },
  'large.bin': LARGE,
});
const routes = [
  { path: '/', app },
  { path: '/export', app, fallback: '404.html' },
  { path: '/plain', app, fallback: 'off', compress: false },
  {
    path: '/cdn',
    app,
    fallback: 'staff.html',
    headers: { 'Cache-Control': 'public, max-age=60', 'CDN-Cache-Control': 'max-age=600' },
  },
  ...['/cdn/staff', '/cdn/loud', '/cdn/about.html'].map((path) => ({ path, auth: 'session' })),
];
const stack = await startStack({ config: { routes } });
const { send } = clientOf('HTTP/1.1', stack.port);
const visit = (path) => send(path, { headers: { accept: 'text/html' } });
const fetchAs = (path, encoding, headers = {}) => send(path, { headers: { 'accept-encoding': encoding, ...headers } });

it.each([
  ['/about', 200, 'about'],
  ['/about/team', 200, 'team'],
  ['/nothing', 200, 'home'],
  ['/export/about', 200, 'about'],
  ['/export/nothing', 404, 'lost'],
  ['/export/404.html', 200, 'lost'],
  ['/plain/nothing', 404, 'There is no such file'],
])('answers a visit to %s with %i %s', async (path, status, text) => {
  expect(await visit(path)).toMatchObject({ status, text: expect.stringContaining(text) });
});

it.each([
  ['/about/?q=1', '../about?q=1'],
  ['/blog?q=1', './blog/?q=1'],
])('puts the slash of %s right', async (path, location) => {
  expect(await visit(path)).toMatchObject({ status: 302, headers: { location } });
});

it.each(['staff.html', 'st%61ff.html/', 'staff.html.gz', 'loud.HTML', 'about', 'nothing'])(
  'gives a stranger no file that has a rule under another name, at %s',
  async (name) => expect((await visit(`/cdn/${name}`)).status).toBe(404),
);

it("keeps a file that has a rule out of shared caches, whatever the folder's headers say", async () => {
  const cachingOf = ({ headers }) => [headers['cache-control'], headers['cdn-cache-control']];
  expect(cachingOf(await send('/cdn/app.js'))).toEqual(['public, max-age=60', 'max-age=600']);
  const reply = await (await stack.signIn()).call(`${stack.url}/cdn/staff/pay.js`);
  expect([reply.text, ...cachingOf(reply)]).toEqual(['secret', 'private, max-age=60', undefined]);
});

it('tags a file that is not kept in memory by its content too', async () => {
  const { text, headers } = await send('/large.bin');
  expect([text === LARGE, headers.etag]).toEqual([true, `"${hash('sha256', LARGE, 'base64url').slice(0, 22)}"`]);
});

it('compresses a file, with a tag for each encoding, and serves ranges of the plain one', async () => {
  const [br, gzip, plain] = await Promise.all(
    ['gzip, br', 'gzip', 'br;q=0'].map((encoding) => fetchAs('/app.js', encoding)),
  );
  expect([brotliDecompressSync(br.bytes), gunzipSync(gzip.bytes), plain.bytes].map(String)).toEqual([
    SCRIPT,
    SCRIPT,
    SCRIPT,
  ]);
  expect(new Set([br, gzip, plain].map(({ headers }) => headers.etag)).size).toBe(3);
  expect([br.headers.vary, plain.headers.vary]).toEqual(['Accept-Encoding', 'Accept-Encoding']);
  expect((await fetchAs('/app.js', 'br', { 'if-none-match': br.headers.etag })).status).toBe(304);
  expect((await fetchAs('/app.js', 'gzip', { 'if-none-match': br.headers.etag })).status).toBe(200);
  expect(await fetchAs('/app.js', 'br', { range: 'bytes=0-6' })).toMatchObject({ status: 206, text: 'console' });
  expect((await fetchAs('/app.js', 'br', { range: 'bytes=0-6', 'if-range': br.headers.etag })).text).toBe(SCRIPT);
});

it.each(['/tiny.js', '/photo.png', '/big.html', '/plain/app.js'])('does not compress %s', async (path) => {
  const { status, headers } = await fetchAs(path, 'br, gzip');
  expect([status, headers['content-encoding']]).toEqual([200, undefined]);
});

it('serves a changed file at once', async () => {
  await fetchAs('/changing.js', 'gzip');
  writeFileSync(join(app, 'changing.js'), SCRIPT.toUpperCase());
  expect(gunzipSync((await fetchAs('/changing.js', 'gzip')).bytes).toString()).toBe(SCRIPT.toUpperCase());
});
