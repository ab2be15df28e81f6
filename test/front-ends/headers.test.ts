import fc from 'fast-check';
import { parse } from 'parse5';
import { beforeAll, describe, expect, it } from 'vitest';
import { compileHtml } from '../../src/hosting/stamp-html.js';
import { startGateway, startStack } from '../support/gateway.js';
import { tempFolder } from '../support/temp.js';
import { elementsOf } from '../support/visitor.js';

const CSP = 'content-security-policy';
const BASELINE = "object-src 'none'; base-uri 'self'; frame-ancestors 'self'";
const DEFAULTS = {
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'strict-origin-when-cross-origin',
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'permissions-policy': expect.stringMatching(/camera=\(\).*microphone=\(\).*geolocation=\(\)/),
};
const PAGE = `<!doctype html><link rel="modulepreload" href="/b.js"><link rel="icon" href="/i.png">
<script type="module" src="/a.js"></script><!-- <script> --><body><app-root></app-root><textarea><script></textarea>`;
const INJECTED = '<script>injected()</script>';

const app = tempFolder({ 'index.html': PAGE, 'a.js': 'start()' });
const nonceIn = (policy) => /'nonce-([^']+)'/.exec(policy)?.[1];

let stack: Awaited<ReturnType<typeof startStack>>;
let browser: ReturnType<typeof stack.visitor>;
const open = (path, options?) => browser.navigate(stack.url + path, options);
/** The upstream answers with the headers in the query. */
const withHeaders = async (path, headers = {}) => (await open(`${path}?${new URLSearchParams(headers)}`)).headers;

beforeAll(async () => {
  const handler = (request, response) => {
    const { status = 200, ...headers } = Object.fromEntries(new URL(request.url, stack.url).searchParams);
    response.writeHead(Number(status), { 'content-type': 'text/html', ...headers }).end(INJECTED);
  };
  const routesFor = ({ url }) => [
    { path: '/', app },
    { path: '/isolated', app, crossOriginIsolation: true },
    {
      path: '/changed',
      app,
      headers: { 'Referrer-Policy': 'no-referrer', 'X-Content-Type-Options': 'off', 'X-Shop': '1', [CSP]: 'off' },
    },
    {
      path: '/own',
      app,
      csp: { 'img-src': ["'self'", 'data:'], 'frame-ancestors': 'https://a.test', 'base-uri': 'off' },
    },
    { path: '/bare', app, csp: { extends: 'off', 'default-src': "'self'", 'script-src': 'off' }, cspAllowWasm: true },
    { path: '/off', app, csp: 'off' },
    { path: '/server', app: url },
    { path: '/next', app: url, csp: 'strict' },
    { path: '/trial', app: url, csp: 'strict', cspReportOnly: true },
    { path: '/api', api: url, auth: 'none' },
  ];
  stack = await startStack({ upstream: { handler }, config: ({ upstream }) => ({ routes: routesFor(upstream) }) });
  browser = stack.visitor();
});

describe('security headers', () => {
  it.each(['/', '/a.js', '/server', '/api'])('are on %s, with no banner, no COEP and on http no HSTS', async (path) => {
    const headers = await withHeaders(path, { server: 'nginx/1.2', 'x-powered-by': 'PHP' });
    expect(headers).toMatchObject({ ...DEFAULTS, [CSP]: expect.stringContaining(BASELINE) });
    expect(Object.keys(headers).filter((name) => /^server|powered|embedder|strict-transport/.test(name))).toEqual([]);
  });

  it("that matter for data are on an API's JSON and on the gateway's own replies", async () => {
    for (const path of ['/api?content-type=application/json', '/bff/user', '/bff/healthz', '/gone.js']) {
      const { headers } = await browser.call(stack.url + path);
      expect(headers).toMatchObject({
        'x-content-type-options': 'nosniff',
        'cross-origin-resource-policy': 'same-origin',
      });
    }
  });

  it('include HSTS under an https public URL, and open resources to the site with allowedOrigins', async () => {
    const publicUrl = 'https://shop.example.test';
    const allowedOrigins = ['https://app.example.test'];
    const { port } = await startGateway({
      ...stack.settings,
      session: {},
      publicUrl,
      allowedOrigins,
      listen: '127.0.0.1:0',
    });
    for (const path of ['/', '/a.js', '/gone.js', '/server', '/bff/user']) {
      expect((await browser.call(`http://127.0.0.1:${port}${path}`)).headers).toMatchObject({
        'strict-transport-security': 'max-age=31536000',
        'cross-origin-resource-policy': 'same-site',
      });
    }
  });

  it('include COEP where the route asks for it', async () => {
    for (const path of ['/isolated/', '/isolated/a.js']) {
      expect((await open(path)).headers['cross-origin-embedder-policy']).toBe('require-corp');
    }
  });

  it.each(['/changed/', '/changed/a.js'])('can be changed, dropped and added to on %s', async (path) => {
    const { headers } = await open(path);
    expect(headers).toMatchObject({ 'referrer-policy': 'no-referrer', 'x-shop': '1' });
    expect([headers['x-content-type-options'], headers[CSP]]).toEqual([undefined, undefined]);
  });

  it("leave an upstream's own as they are", async () => {
    const own = {
      'referrer-policy': 'no-referrer',
      'permissions-policy': 'fullscreen=()',
      [CSP]: "default-src 'none'",
    };
    expect(await withHeaders('/server', own)).toMatchObject({ ...DEFAULTS, ...own, 'x-frame-options': 'SAMEORIGIN' });
  });

  it("do not undo an upstream's X-Frame-Options: DENY", async () => {
    for (const path of ['/server', '/next']) {
      expect((await withHeaders(path, { 'x-frame-options': 'DENY' }))[CSP]).toContain("frame-ancestors 'none'");
    }
  });
});

describe('the content security policy', () => {
  it('of a folder is strict, and stamps scripts, module preloads and the Angular root with a fresh nonce', async () => {
    const nonces = new Set();
    for (const page of await Promise.all([open('/'), open('/'), open('/index.html'), open('/deep/link')])) {
      const nonce = nonceIn(page.headers[CSP]);
      expect(Buffer.from(nonce, 'base64').length).toBeGreaterThanOrEqual(16);
      expect(page.headers[CSP]).toBe(
        `script-src 'nonce-${nonce}' 'strict-dynamic'; worker-src 'self' blob:; ${BASELINE}; form-action 'self' ${stack.provider.issuer}`,
      );
      const stamped = elementsOf(page).filter(
        ({ attributes }) => (attributes.nonce ?? attributes.ngcspnonce) === nonce,
      );
      expect(stamped.map(({ tag }) => tag)).toEqual(['link', 'script', 'app-root']);
      expect(page.text.replaceAll(/ (nonce|ngCspNonce)="[^"]*"/g, '')).toBe(PAGE);
      expect([page.headers.etag, page.headers['last-modified']]).toEqual([undefined, undefined]);
      nonces.add(nonce);
    }
    expect(nonces.size).toBe(4);
  });

  it("takes directives of the user's own", async () => {
    const policy = (await open('/own/')).headers[CSP];
    expect(policy).toMatch(/'strict-dynamic'.*frame-ancestors https:\/\/a.test;.*img-src 'self' data:$/);
    expect(policy).not.toContain('base-uri');
    expect((await open('/bare/')).headers[CSP]).toBe("default-src 'self'; script-src 'self' 'wasm-unsafe-eval'");
  });

  it('can be off, which leaves the page as it is', async () => {
    const page = await open('/off/');
    expect([page.text, page.headers[CSP]]).toEqual([PAGE, undefined]);
  });

  it.each([
    ['/next', CSP],
    ['/trial', `${CSP}-report-only`],
  ])("on %s goes upstream in place of the client's, and the page comes back unstamped", async (path, header) => {
    const page = await open(path, { headers: { 'x-nonce': 'mine', [CSP]: "script-src 'nonce-mine'" } });
    const { headers } = stack.upstream.requests.at(-1);
    expect(page.text).toBe(INJECTED);
    expect(headers[header]).toBe(page.headers[header]);
    expect(headers['x-nonce']).toBe(nonceIn(page.headers[header]));
    expect(JSON.stringify(headers)).not.toContain('mine');
  });

  it('of a server is the baseline, with no nonce', async () => {
    expect((await open('/server', { headers: { 'x-nonce': 'mine' } })).headers[CSP]).toBe(BASELINE);
    expect(stack.upstream.requests.at(-1).headers['x-nonce']).toBeUndefined();
  });

  it("that a route asks for joins the upstream's", async () => {
    const policies = (await withHeaders('/next', { [CSP]: "img-src 'none'" }))[CSP];
    expect(policies).toEqual(["img-src 'none'", expect.stringContaining('strict-dynamic')]);
  });

  it('is not on a 304, whose new nonce would not match the cached page', async () => {
    expect((await withHeaders('/next', { status: 304 }))[CSP]).toBeUndefined();
  });
});

describe('stamping', () => {
  const stamp = (page: string, xsrfToken?) =>
    compileHtml(Buffer.from(page, 'latin1'))({ nonce: 'N0NCE', xsrfToken }).toString('latin1');

  const NAMES = 'script SCRIPT style link app-root div b p svg math template noscript textarea title table body select';
  const name = fc.constantFrom(...NAMES.split(' '));
  const noise = fc.oneof(
    fc.string({ unit: fc.integer({ min: 0, max: 255 }).map((code) => String.fromCharCode(code)), maxLength: 4 }),
    fc.constantFrom(
      '<!--',
      '-->',
      '<![CDATA[',
      ']]>',
      '<',
      '>',
      '"',
      "'",
      '\r\n',
      '&amp;',
      '$&',
      '\xa0',
      '<!doctype html>',
    ),
  );
  const attributes = fc.array(
    fc.constantFrom(...[' ', ' ', '\r\n', '/', '=', 'src="a>b"', "x='<script>'", 'defer', 'rel=modulepreload', '\xa0']),
    { maxLength: 5 },
  );
  const placeholders = fc.array(
    fc.constantFrom('nonce', 'NONCE = "old"', "nonce='o\"'", 'nonce=old', 'ngCspNonce=""'),
    {
      maxLength: 2,
    },
  );
  const documents = (extras) => {
    const start = fc
      .tuple(name, attributes, extras, attributes)
      .map(([tag, ...rest]) => `<${tag} ${rest.flat().join('')}>`);
    const part = fc.oneof(
      start,
      start,
      name.map((tag) => `</${tag}>`),
      noise,
    );
    return fc.array(part, { maxLength: 14 }).map((parts) => parts.join(''));
  };
  const SEEDED = { seed: 6, numRuns: 1500 };

  const isStamp = ({ name }) => name === 'nonce' || name === 'ngcspnonce';
  const childrenOf = (node) => (node.content ?? node).childNodes ?? [];
  const allOf = (node) => [node, ...childrenOf(node).flatMap(allOf)];
  const shapeOf = (node) => [
    ...[node.nodeName, node.value, node.data, node.attrs?.filter((attribute) => !isStamp(attribute))],
    childrenOf(node).map(shapeOf),
  ];

  it('changes no byte of any document but for the stamps', () => {
    const property = fc.property(documents(fc.constant([])), (page) => {
      expect(stamp(page).replaceAll(/ (nonce|ngCspNonce)="N0NCE"/g, '')).toBe(page);
    });
    fc.assert(property, SEEDED);
  });

  it('leaves any document reading the same, with every script stamped and every placeholder filled', () => {
    const property = fc.property(documents(placeholders), (page) => {
      const stamped = parse(stamp(page));
      expect(shapeOf(stamped)).toEqual(shapeOf(parse(page)));
      for (const { nodeName, attrs = [] } of allOf(stamped)) {
        // A second <body> tag lends its attributes to the first, with no place in the source.
        if (nodeName !== 'body') for (const { value } of attrs.filter(isStamp)) expect(value).toBe('N0NCE');
        if (nodeName === 'script') expect(attrs).toContainEqual({ name: 'nonce', value: 'N0NCE' });
      }
    });
    fc.assert(property, SEEDED);
  });

  it("turns on the stylesheet that Angular's build would turn on from an inline handler", () => {
    const page = stamp(`<link rel="stylesheet" href="a.css" media="print" onload="this.media='all'">`);
    expect(elementsOf({ text: page })[2].attributes).toEqual({
      rel: 'stylesheet',
      href: 'a.css',
      media: 'all',
      nonce: 'N0NCE',
    });
  });

  it("puts Blazor's input at the start of the body, also after a byte order mark", () => {
    expect(stamp('\xef\xbb\xbf<!doctype html><body>a</body>', 'T')).toBe(
      '\xef\xbb\xbf<!doctype html><body><input type="hidden" name="__RequestVerificationToken" value="T">a</body>',
    );
  });
});
