import { beforeEach, describe, expect, it } from 'vitest';
import { startStack } from '../support/gateway.js';
import { elementsOf } from '../support/visitor.js';
import { clientOf } from '../support/wire.js';

const stack = await startStack({
  config: ({ upstream: { url } }) => ({
    routes: [
      { path: '/api', api: url },
      { path: '/api/strict', csrf: 'header' },
      { path: '/shop', app: url, auth: 'session' },
      { path: '/shop/admin', require: { roles: 'admin' } },
    ],
  }),
});
const { url, upstream } = stack;
const bob = await stack.signIn({ user: 'bob' });
const { send } = clientOf('HTTP/1.1', stack.port, { headers: { cookie: bob.cookieHeader(url) } });
beforeEach(() => upstream.reset());

const FORM = 'application/x-www-form-urlencoded';
const from = (site, mode, dest, type?, more = {}) => ({
  origin: url,
  'sec-fetch-site': site,
  'sec-fetch-mode': mode,
  'sec-fetch-dest': dest,
  ...(type && { 'content-type': type }),
  ...more,
});

describe('without a CSRF header', () => {
  it.each([
    ['fetch', 'POST', from('same-origin', 'cors', 'empty', 'application/json')],
    ['htmx', 'POST', from('same-origin', 'cors', 'empty', FORM)],
    ['Turbo', 'POST', from('same-origin', 'cors', 'empty', FORM, { accept: 'text/html, application/xhtml+xml' })],
    ['a beacon', 'POST', from('same-origin', 'no-cors', 'empty', 'text/plain;charset=UTF-8')],
    [
      "axios with a parent domain's token",
      'DELETE',
      from('same-origin', 'cors', 'empty', undefined, { 'x-xsrf-token': 'other' }),
    ],
    ["an old browser's JSON", 'POST', { origin: url, 'content-type': 'application/json' }],
    ["an old browser's PUT", 'PUT', { origin: url, 'content-type': FORM }],
    ["an old browser's EventSource", 'GET', { referer: `${url}/page` }],
  ])('%s passes, unless the route has csrf: header', async (_name, method, headers) => {
    expect([(await send('/api/strict', { method, headers })).status, upstream.requests]).toEqual([403, []]);
    expect((await send('/api/x', { method, headers })).status).toBe(200);
  });

  it.each([
    ['a form', 'POST', from('same-origin', 'navigate', 'document', FORM)],
    ['a form into a frame', 'POST', from('same-origin', 'navigate', 'iframe', 'text/plain')],
    [
      'a form that a service worker passes on',
      'POST',
      from('same-origin', 'same-origin', 'empty', FORM, { accept: 'text/html' }),
    ],
    [
      'a form that a service worker passes on in cors mode',
      'POST',
      from('same-origin', 'cors', 'empty', FORM, {
        accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8',
      }),
    ],
    ['a ping', 'POST', from('same-origin', 'no-cors', 'empty', 'text/ping')],
    ['a CSP report', 'POST', from('same-origin', 'no-cors', 'empty', 'application/csp-report')],
    ['a report', 'POST', from('same-origin', 'cors', 'empty', 'application/reports+json')],
    ["a sibling site's fetch", 'POST', from('same-site', 'no-cors', 'empty', 'text/plain')],
    [
      'a call from another origin',
      'POST',
      from('same-origin', 'cors', 'empty', 'application/json', { origin: 'http://evil.test' }),
    ],
    ["an old browser's form", 'POST', { origin: url, 'content-type': 'Multipart/Form-Data; boundary=x' }],
    ["an old browser's ping", 'POST', { origin: url, 'content-type': 'text/ping' }],
    ['a POST with a Referer alone', 'POST', { referer: `${url}/`, 'content-type': 'application/json' }],
    ["a GET with another site's Referer", 'GET', { referer: `${url}.evil.test/` }],
    ['a GET from a sibling, with our Referer', 'GET', { referer: `${url}/`, 'sec-fetch-site': 'same-site' }],
  ])('%s gets 403', async (_name, method, headers) => {
    expect([(await send('/api/x', { method, headers })).status, upstream.requests]).toEqual([403, []]);
  });
});

it("holds the gateway's own endpoints to the same rule", async () => {
  const refresh = async (headers) => (await send('/bff/refresh', { method: 'POST', headers })).status;
  expect(await refresh(from('same-origin', 'navigate', 'document', FORM))).toBe(403);
  expect(await refresh(from('same-origin', 'no-cors', 'empty', 'text/ping'))).toBe(403);
  expect(await refresh(from('same-origin', 'cors', 'empty'))).toBeLessThan(300);
});

describe('no dead ends', () => {
  const linksOf = (page) =>
    Object.fromEntries(
      elementsOf(page).flatMap(({ tag, text, attributes }) => (tag === 'a' ? [[text, attributes.href]] : [])),
    );

  it("offers a visit in place of another site's form", async () => {
    const page = await bob.navigate(`${url}/shop/paid?order=7`, {
      from: 'https://pay.example.com/',
      form: { ok: '1' },
    });
    expect([page.status, page.text.includes('not signed in'), upstream.requests]).toEqual([401, false, []]);
    expect((await bob.navigate(linksOf(page).Continue, { from: page.url })).json()).toMatchObject({
      method: 'GET',
      url: '/paid?order=7',
    });
  });

  it('says who lacks the role, and lets them switch', async () => {
    const browser = await stack.signIn({ user: 'bob' });
    const page = await browser.navigate(`${url}/shop/admin`);
    expect([page.status, page.text.includes('signed in as bob@example.com'), linksOf(page)['Sign out']]).toEqual([
      403,
      true,
      '/bff/logout',
    ]);
    const after = await browser.signIn(url, { loginPath: linksOf(page)['Use another account'], user: 'alice' });
    expect([after.status, after.url]).toEqual([200, `${url}/shop/admin`]);
  });
});
