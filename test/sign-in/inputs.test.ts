import fc from 'fast-check';
import { decodeJwt } from 'jose';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { splitCookies } from '../../src/http/cookies.js';
import { PublicUrl } from '../../src/http/public-url.js';
import { EmbeddedStore } from '../../src/stores/embedded/embedded-store.js';
import { SESSION_KEY, startStack } from '../support/gateway.js';
import { tempFolder } from '../support/temp.js';
import { codeRedemptions, loginPath, reset, routesTo, subOf, textOf } from './checks.js';

const stack = await startStack({ config: ({ upstream }) => ({ routes: routesTo(upstream) }) });
const { url, provider, upstream, visitor, signIn } = stack;
beforeEach(() => reset(stack));

const runs = (numRuns: number) => ({ seed: 20_240_607, numRuns });
const joined = (pieces, other) =>
  fc
    .array(fc.oneof({ weight: 5, arbitrary: fc.constantFrom(...pieces) }, other), { maxLength: 9 })
    .map((all) => all.join(''));
const anyText = fc.string({ unit: 'binary', maxLength: 6 });

const { host } = new URL(url);
const urlLike = joined(
  [
    ...'////\\\\.@:?#;\t\n "\'<',
    '..',
    '%2f',
    '%5c',
    '%2e',
    '%',
    'http:',
    'https://',
    url,
    host,
    'evil.example',
    '。',
    '／',
    'api',
  ],
  anyText,
);

describe('any return URL', () => {
  it('is refused, or means to a browser what was given and stays on our origin', () => {
    const publicUrl = new PublicUrl(url);
    let accepted = 0;
    const property = fc.property(urlLike, (text) => {
      const checked = publicUrl.readReturnUrl(text);
      if (!checked) return;
      accepted++;
      expect(checked).toMatch(/^[!-~]+$/);
      expect(checked.startsWith(`${url}/`)).toBe(true);
      expect(new URL(text, `${url}/bff/login`).href).toBe(checked);
      expect(publicUrl.readReturnUrl(checked)).toBe(checked);
    });
    fc.assert(property, runs(5000));
    expect(accepted).toBeGreaterThan(200);
  });

  it('gets 400, or a way on that stays on our origin and reaches no API', async () => {
    const browser = await signIn();
    const property = fc.asyncProperty(urlLike, async (rest) => {
      const query = new URLSearchParams({ returnUrl: `/${rest}` });
      const { status, next = `${url}/` } = await browser.navigate(`${url}/bff/silent-login?${query}`, {
        follow: false,
      });
      expect([200, 302, 400]).toContain(status);
      expect(next.startsWith(`${url}/`)).toBe(true);
      expect(new URL(next).pathname).not.toMatch(/^\/+api(\/|$)/);
    });
    await fc.assert(property, runs(150));
  });
});

describe('any Cookie header', async () => {
  const cookie = (await signIn()).cookieHeader(url);
  const [name, secret] = cookie.split('; ')[0].split('=');
  const latin1 = fc.string({
    unit: fc
      .integer({ min: 0x20, max: 0xff })
      .filter((code) => code !== 0x7f)
      .map(String.fromCharCode),
    maxLength: 4,
  });
  const pieces = [
    ...';;== ",.%',
    '; ',
    name,
    `${name}=`,
    `${name}_in_`,
    `${name}_n=`,
    `${name}_out=`,
    '__Host-',
    'XSRF-TOKEN',
    'theme=dark',
    'x'.repeat(43),
  ];
  const junk = joined(pieces, latin1);

  it('is split so that ours stay here and the app’s own pass byte for byte', () => {
    const property = fc.property(junk, junk, (before, after) => {
      const { ours, others } = splitCookies(`${before}; ${name}=${secret}; app="a b=c"; ${after}`);
      expect(ours).toContainEqual({ name, value: secret });
      expect(others.split('; ')).toContain('app="a b=c"');
      expect(others).not.toContain(secret);
      expect(splitCookies(others)).toEqual({ ours: [], others });
    });
    fc.assert(property, runs(3000));
  });

  it('neither makes a session nor hides one, and breaks no endpoint', async () => {
    const browser = visitor();
    const paths = fc.constantFrom('/bff/login', '/bff/logout', '/signin-oidc', '/signout-callback-oidc', '/members/a');
    const property = fc.asyncProperty(junk, junk, paths, async (before, after, path) => {
      const headers = { cookie: `${before};${after}` };
      expect(await subOf(browser, url, headers)).toBeUndefined();
      expect(await subOf(browser, url, { cookie: `${before}; ${cookie}; ${after}` })).toBe('alice');
      expect((await browser.navigate(url + path, { headers, follow: false })).status).toBeLessThan(500);
    });
    await fc.assert(property, runs(100));
    expect(upstream.requests).toEqual([]);
  });

  it('that holds a real session under a malformed name breaks no sign-in', async () => {
    const browser = await signIn();
    const headers = { cookie: browser.cookieHeader(url).replace('=', '.a b=') };
    expect((await browser.signIn(url, { headers })).status).toBe(200);
  });
});

describe('any parameters', () => {
  const queryOf = (names: string[]) =>
    fc
      .array(
        fc.tuple(
          fc.constantFrom(...names),
          fc.oneof(anyText, urlLike, fc.json({ maxDepth: 2 }), fc.constantFrom('', 'main', 'none', '0')),
        ),
        { maxLength: 3 },
      )
      .chain((pairs) => fc.constantFrom('', '&%', '&=%ff%00').map((tail) => `${new URLSearchParams(pairs)}${tail}`));

  it('at the callback give no session and no 5xx', async () => {
    const browser = visitor();
    const property = fc.asyncProperty(
      queryOf(['code', 'state', 'error', 'error_description', 'session_state', 'iss']),
      async (query) => {
        await browser.navigate(`${url}/bff/login`, { follow: false });
        const known = new URLSearchParams({ state: provider.callsTo('par').at(-1).params.state, iss: provider.issuer });
        expect((await browser.navigate(`${url}/signin-oidc?${known}&${query}`)).status).toBe(400);
      },
    );
    await fc.assert(property, runs(60));
    expect([await subOf(browser, url), codeRedemptions(provider).length > 0]).toEqual([undefined, true]);
  });

  it('at login give a redirect to the provider, or 400', async () => {
    const browser = visitor();
    const names = 'returnUrl provider prompt login_hint acr_values max_age claims claimsChallenge ui_locales'.split(
      ' ',
    );
    const property = fc.asyncProperty(queryOf(names), async (query) => {
      const { status, next } = await browser.navigate(`${url}/bff/login?${query}`, { follow: false });
      expect(next?.split('?')[0] ?? status).toBeOneOf([provider.urlOf('authorization'), 400]);
    });
    await fc.assert(property, runs(100));
  });

  it('at logout end nothing without proof, in a query, a form or JSON', async () => {
    const browser = await signIn();
    const types = fc.constantFrom(undefined, 'application/x-www-form-urlencoded', 'application/json');
    const names = ['sid', 'returnUrl', 'provider', 'state', '__RequestVerificationToken'];
    const property = fc.asyncProperty(queryOf(names), types, async (query, type) => {
      const body = type?.endsWith('json') ? JSON.stringify(Object.fromEntries(new URLSearchParams(query))) : query;
      const post = type && { method: 'POST', body, headers: { 'content-type': type } };
      const page = await browser.navigate(`${url}/bff/logout?${type ? '' : query}`, {
        from: 'http://localhost:1/',
        ...post,
      });
      expect(page.status).toBeOneOf([200, 400]);
      const back = await browser.navigate(`${url}/signout-callback-oidc?${query}`, { follow: false });
      expect(back.next ?? back.status).toBeOneOf([`${url}/`, 400]);
    });
    await fc.assert(property, runs(100));
    expect(await subOf(browser, url)).toBe('alice');
  });
});

describe('limits', () => {
  const statusOf = async (path: string, options = {}) => (await visitor().call(url + path, options)).status;

  it('a return URL may have 8192 characters, counted absolute and percent-encoded', async () => {
    const longest = `${url}/${'%C3%A9'.repeat(1000)}`.padEnd(8192, 'x');
    const short = decodeURI(longest.slice(url.length));
    // By way of another host name, so that the gateway reads its own spelling of the URL again.
    const start = `http://127.0.0.1:${stack.port}`;
    expect((await visitor().signIn(start, { loginPath: loginPath({ returnUrl: short }) })).url).toBe(longest);
    expect(await statusOf(loginPath({ returnUrl: `${short}x` }))).toBe(400);
  });

  it('a longer deep link leads through sign-in to the start page', async () => {
    expect((await visitor().signIn(url, { loginPath: `/members/${'x'.repeat(8192)}` })).url).toBe(`${url}/`);
  });

  it.each(['login_hint', 'ui_locales', 'acr_values'])('%s may have 2048 characters', async (name) => {
    const statuses = [2048, 2049].map((length) => statusOf(loginPath({ [name]: 'x'.repeat(length) })));
    expect(await Promise.all(statuses)).toEqual([302, 400]);
  });

  it('a form may have 64 KiB', async () => {
    const statuses = [65_536, 65_537].map((length) =>
      statusOf('/bff/logout', { method: 'POST', body: 'x'.repeat(length) }),
    );
    expect(await Promise.all(statuses)).toEqual([303, 413]);
  });

  it('500 characters of a provider’s error are shown', async () => {
    const browser = visitor();
    const { next } = await browser.signInUntilCallback(url);
    const page = await browser.navigate(`${next}&error=${'x'.repeat(499)}YZ`);
    expect(textOf(page)).toMatch(/x{499}Y(?!Z)/);
  });

  it('16 session cookies of one request are read', async () => {
    const browser = await signIn();
    const cookie = browser.cookieHeader(url);
    const after = (count: number) => ({ cookie: `${cookie.split('=')[0]}=${'x'.repeat(43)}; `.repeat(count) + cookie });
    expect([await subOf(browser, url, after(15)), await subOf(browser, url, after(16))]).toEqual(['alice', undefined]);
  });

  it.each([
    [6000, true],
    [6001, false],
  ])('an ID token of %i characters goes along as the logout hint: %s', async (length, isSent) => {
    provider.rewrite('token', async (json) => {
      const claims = decodeJwt(json.id_token);
      const rest = length - (await provider.sign({ ...claims, pad: '' })).length;
      // Base64 skips one length in four, so the header takes up the slack.
      for (let step = 0; step < 12; step++) {
        const pad = 'x'.repeat(Math.floor(rest * 0.75) - 8 - (step % 4));
        json.id_token = await provider.sign({ ...claims, pad }, { p: 'x'.repeat(1 + Math.floor(step / 4)) });
        if (json.id_token.length === length) break;
      }
    });
    const { headers } = await (await signIn()).call(`${url}/bff/logout`);
    expect(codeRedemptions(provider)[0].response.id_token).toHaveLength(length);
    expect(headers.location.includes('id_token_hint')).toBe(isSent);
  });

  it.each([
    [24, 'alice'],
    [25, undefined],
  ])('of %i sign-ins in progress in one browser, the oldest signs in %s', async (count, sub) => {
    const browser = visitor();
    const oldest = await browser.signInUntilCallback(url);
    for (let started = 1; started < count; started++) await browser.navigate(`${url}/bff/login`, { follow: false });
    await oldest.resume();
    expect(await subOf(browser, url)).toBe(sub);
  });

  it('a forgotten tab’s thousand sign-ins keep the Cookie header under 4 KB and the store bounded', async () => {
    const store = new EmbeddedStore(tempFolder());
    const create = vi.spyOn(store, 'create');
    const own = await startStack({
      settings: { par: false },
      config: { session: { keys: [SESSION_KEY] } },
      hooks: { store },
    });
    const browser = own.visitor();
    for (let round = 0; round < 100; round++) {
      const replies = await Promise.all(Array.from({ length: 10 }, () => browser.call(`${own.url}/bff/login`)));
      expect(new Set(replies.map(({ status }) => status))).toEqual(new Set([302]));
      expect(browser.cookieHeader(own.url).length).toBeLessThan(4096);
    }
    const keys = create.mock.calls.map(([key]) => key);
    expect(keys).toHaveLength(1000);
    expect(keys.length - (await store.missing(keys)).length).toBeLessThan(24 + 10);
    await browser.signIn(own.url);
    expect(await subOf(browser, own.url)).toBe('alice');
  }, 90_000);

  it('a sign-in counts once more against the rate limit for each KB that it stores', async () => {
    const own = await startStack({ config: { rateLimit: { perMinute: 9 } } });
    const browser = own.visitor();
    const start = async (length: number) =>
      (await browser.call(`${own.url}/bff/login?returnUrl=/${'a'.repeat(length)}`)).status;
    expect([await start(7000), await start(1), await start(1), await start(1)]).toEqual([302, 302, 429, 429]);
  });

  it('rateLimit.perMinute stops sign-ins, and not health checks or logout', async () => {
    const own = await startStack({ config: { rateLimit: { perMinute: 3 } } });
    const browser = await own.signIn();
    const call = (path: string) => browser.call(own.url + path);
    expect((await call('/bff/login')).status).toBe(302);
    const refused = await call('/bff/login');
    expect([refused.json().code, Number(refused.headers['retry-after']) > 0]).toEqual(['rate_limited', true]);
    expect([(await call('/bff/healthz')).status, (await call('/bff/logout')).status]).toEqual([200, 302]);
  });
});
