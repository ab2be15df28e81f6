import { describe, expect, it, vi } from 'vitest';
import { EmbeddedStore } from '../../src/stores/embedded/embedded-store.js';
import { createCa } from '../support/certificates.js';
import { claimIn, SESSION_KEY, startGateway, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { describeWith } from '../support/programs.js';
import { tempFolder } from '../support/temp.js';
import { codeRedemptions, linksOf, loginPath, OTHER_SITE, routesTo, subOf, textOf } from './checks.js';

const { provider, upstream, visitor } = await startStack();

/** One more gateway for the same provider and upstream. */
async function publishAt(publicUrl?: string, config = {}, hooks = {}) {
  const port = await freePort();
  const url = publicUrl ?? `http://localhost:${port}`;
  await provider.register(url);
  const running = await startGateway(
    {
      publicUrl: url,
      listen: `127.0.0.1:${port}`,
      providers: { main: provider.config },
      routes: routesTo(upstream),
      ...config,
    },
    hooks,
  );
  return { ...running, url, port };
}

/** Each Set-Cookie that a sign-in and a logout bring, as its name and its sorted attributes. */
async function cookiesOfOneVisit(browser, url: string) {
  await browser.signIn(url);
  expect(await subOf(browser, url)).toBe('alice');
  await browser.navigate(`${url}/bff/logout`, { from: url });
  expect(browser.cookieHeader(`${url}/`)).toBe('');
  return browser.transcript
    .flatMap((reply) => (reply.url.startsWith(url) ? (reply.headers['set-cookie'] ?? []) : []))
    .filter((line) => !line.includes('Max-Age=0'))
    .map((line) => `${line.split('=')[0].replace(/_in_.*/, '_in_*')} ${line.split('; ').slice(1).sort().join(' ')}`);
}

describe('cookies', () => {
  describeWith('openssl', 'on https', () => {
    it('are Secure, and all but the XSRF token are HttpOnly with a __Host- name', async () => {
      const ca = createCa();
      const { certFile, keyFile } = ca.issueServer(['DNS:shop.example.com', 'IP:127.0.0.1']);
      const { url, port } = await publishAt('https://shop.example.com', { tls: { cert: certFile, key: keyFile } });
      expect(await cookiesOfOneVisit(visitor({ ca: ca.cert }).route(url, port), url)).toEqual([
        '__Host-coatcheck_in_* HttpOnly Max-Age=1800 Path=/ SameSite=Lax Secure',
        '__Host-coatcheck HttpOnly Path=/ SameSite=Strict Secure',
        'XSRF-TOKEN Path=/ SameSite=Strict Secure',
        '__Host-coatcheck_n HttpOnly Max-Age=10 Path=/ SameSite=Lax Secure',
      ]);
    });
  });

  it('on http loopback have neither Secure nor a prefix, so that Safari keeps them', async () => {
    const { url } = await publishAt();
    const lines = await cookiesOfOneVisit(visitor(), url);
    expect(lines).toContainEqual(expect.stringMatching(/^coatcheck-\w{6} HttpOnly Path=\/ SameSite=Strict$/));
    expect(lines.join()).not.toMatch(/Secure|__Host-|Domain/);
  });

  it('with sameSite: lax need no page in between, and an API still gets a link', async () => {
    const { url } = await publishAt(undefined, { session: { sameSite: 'lax' } });
    const browser = visitor({ strictRedirects: true });
    const { hops } = await browser.signIn(url, { loginPath: '/members/a' });
    expect(hops.slice(-2).map(({ status }) => status)).toEqual([302, 200]);
    expect(String(hops.at(-2).headers['set-cookie'])).not.toContain('Strict');
    expect((await browser.navigate(`${url}/members/a`, { from: OTHER_SITE })).hops).toHaveLength(1);
    upstream.reset();
    expect((await browser.navigate(`${url}/api/x`, { from: OTHER_SITE })).status).toBe(403);
    expect(linksOf(await browser.navigate(url + loginPath({ returnUrl: '/api/x' }))).Continue).toBe(`${url}/api/x`);
    expect(textOf(await browser.navigate(`${url}/bff/logout`, { from: OTHER_SITE }))).toContain('Sign out?');
    expect(upstream.requests).toEqual([]);
  });

  it('of two gateways on two loopback ports do not overwrite each other', async () => {
    const gateways = [await publishAt(), await publishAt()];
    const browser = visitor();
    for (const { url } of gateways) await browser.signIn(url);
    for (const { url } of gateways) expect(await subOf(browser, url)).toBe('alice');
  });

  it('are not set over plain http when the public URL is https', async () => {
    const { url, port } = await publishAt('https://plain.example.com', { trustedProxies: ['127.0.0.1/32'] });
    const options = { via: port, follow: false, headers: { 'x-forwarded-proto': 'http' } };
    const reply = await visitor().navigate('http://plain.example.com/bff/login', options);
    expect([reply.next, reply.headers['set-cookie']]).toEqual([
      expect.stringContaining(`${url}/bff/login?`),
      undefined,
    ]);
  });
});

describe('on plain http off loopback, where browsers send no Sec-Fetch headers', () => {
  it('sign-in, a link from another site, a form and logout all work', async () => {
    const { url, port } = await publishAt('http://shop.test', { allowInsecureHttp: true });
    const browser = visitor({ strictRedirects: true }).route(url, port);
    expect((await browser.signIn(url, { loginPath: '/members/a' })).url).toBe(`${url}/members/a`);
    provider.calls.length = 0;
    expect((await browser.navigate(`${url}/members/b`, { from: OTHER_SITE })).json().url).toBe('/members/b');
    expect(provider.calls).toEqual([]);
    expect((await browser.navigate(`${url}/members/b`, { from: url, form: {} })).status).toBe(200);
    await browser.submit(await browser.navigate(`${url}/bff/logout`, { from: OTHER_SITE }));
    expect(await subOf(browser, url)).toBeUndefined();
  });
});

describe('a gateway that is published under a path', async () => {
  const origin = 'http://localhost:8443';
  const [shop, desk] = [await publishAt(`${origin}/shop`), await publishAt(`${origin}/desk`)];
  const visitShop = () => visitor().route(origin, shop.port);

  it('carries it in endpoints, callbacks, routes and return URLs', async () => {
    const browser = visitShop();
    expect((await browser.call(`${shop.url}/api/x`)).json().loginUrl).toBe('/shop/bff/login');
    const page = await browser.signIn(shop.url, { loginPath: '/members/a?b=1' });
    expect([page.url, page.json().url]).toEqual([`${shop.url}/members/a?b=1`, '/members/a?b=1']);
    expect(codeRedemptions(provider).at(-1).params.redirect_uri).toBe(`${shop.url}/signin-oidc`);
    expect((await browser.signIn(shop.url)).url).toBe(`${shop.url}/`);
    expect(linksOf(await browser.signIn(shop.url, { loginPath: loginPath({ returnUrl: '/shop/api/x' }) }))).toEqual({
      Continue: `${shop.url}/api/x`,
      'Go to the start page': `${shop.url}/`,
    });
    expect((await browser.call(`${shop.url}/api/x`)).json().url).toBe('/v1/x');
    expect(claimIn(await browser.call(`${shop.url}/bff/user`), 'bff:logout_url')).toMatch(/^\/shop\/bff\/logout\?sid=/);
    const end = await browser.submit(await browser.navigate(`${shop.url}/bff/logout`, { from: OTHER_SITE }));
    expect(end.hops.slice(-2).map((hop) => hop.url.split('?')[0])).toEqual([
      `${shop.url}/signout-callback-oidc`,
      `${shop.url}/`,
    ]);
  });

  it('serves nothing outside it', async () => {
    upstream.reset();
    for (const path of ['/bff/login', '/signin-oidc', '/api/x', '/shopping/bff/user']) {
      expect([path, (await visitShop().call(origin + path)).status]).toEqual([path, 404]);
    }
    expect(upstream.requests).toEqual([]);
  });

  it('keeps Path=/ on cookies that have a name of their own, and scopes the XSRF token by path', async () => {
    expect((await cookiesOfOneVisit(visitShop(), shop.url)).slice(1, 3)).toEqual([
      expect.stringMatching(/^coatcheck-\w{6} HttpOnly Path=\/ SameSite=Strict$/),
      'XSRF-TOKEN Path=/shop SameSite=Strict',
    ]);
  });

  it('shares its host with another, and neither upstream sees a cookie of theirs', async () => {
    const browser = visitShop();
    await browser.signIn(shop.url);
    expect(await subOf(browser.route(origin, desk.port), desk.url)).toBeUndefined();
    await browser.signIn(desk.url);
    expect((await browser.call(`${desk.url}/api/x`)).json().headers).not.toHaveProperty('cookie');
    await browser.call(`${desk.url}/bff/logout`);
    expect(await subOf(browser.route(origin, shop.port), shop.url)).toBe('alice');
  });
});

describe('with two providers', () => {
  it('a callback at the other one’s path is refused before any call to a provider', async () => {
    const providers = { main: provider.config, partner: { ...provider.config, clientId: 'partner' } };
    const { url } = await publishAt(undefined, { providers, routes: [] });
    const browser = visitor();
    const stop = await browser.signInUntilCallback(url, { loginPath: loginPath({ provider: 'main' }) });
    const before = codeRedemptions(provider).length;
    const page = await browser.navigate(stop.next.replace('/signin-oidc', '/signin-oidc-partner'));
    expect([page.status, codeRedemptions(provider).length, await subOf(browser, url)]).toEqual([
      400,
      before,
      undefined,
    ]);
  });
});

describe('a provider that is down', () => {
  it('when the gateway starts: it serves existing sessions, answers sign-in with 503, and recovers', async () => {
    const first = await publishAt();
    const { url } = first;
    const [stayer, leaver] = [visitor(), visitor()];
    for (const browser of [stayer, leaver]) await browser.signIn(url);
    await first.gateway.close();
    const lift = provider.fail('discovery', { reset: true });
    const { logs } = await startGateway(first.settings);

    await expect.poll(async () => (await stayer.call(`${url}/api/x`)).status).toBe(200);
    expect((await stayer.call(`${url}/bff/readyz`)).status).toBe(200);
    const reply = await visitor().call(`${url}/bff/login`);
    expect([reply.status, reply.json().code, reply.headers['retry-after']]).toEqual([503, 'provider_unavailable', '2']);
    expect(logs).toContainEqual(expect.objectContaining({ level: 'warn', provider: 'main' }));
    expect((await leaver.navigate(`${url}/bff/logout?returnUrl=/bye`)).url).toBe(`${url}/bye`);
    expect(await subOf(leaver, url)).toBeUndefined();

    lift();
    await expect.poll(async () => (await visitor().signIn(url)).status).toBe(200);
  });

  it('or has no end-session or revocation endpoint: logout completes here', async () => {
    const gone = { end_session_endpoint: undefined, revocation_endpoint: undefined };
    const lift = provider.rewrite('discovery', (json) => ({ ...json, ...gone }));
    const { url, gateway } = await publishAt();
    const browser = visitor();
    await browser.signIn(url);
    lift();
    const { refresh_token: token } = codeRedemptions(provider).at(-1).response;
    const page = await browser.navigate(`${url}/bff/logout?returnUrl=/bye`);
    expect([page.url, page.hops.length, await subOf(browser, url)]).toEqual([`${url}/bye`, 2, undefined]);
    await gateway.close();
    expect(provider.revocations()).not.toContain(token);
  });
});

describe('a provider’s logout URL that hands no state back', () => {
  it('still lands on returnUrl', async () => {
    const logoutUrl = `${upstream.url}/logout?client_id={clientId}&logout_uri={returnUrl}`;
    const { url } = await publishAt(undefined, { providers: { main: { ...provider.config, logoutUrl } } });
    const browser = visitor();
    await browser.signIn(url);
    const returnUrl = `${url}/bye?q=${'x'.repeat(5000)}`;
    const away = await browser.navigate(`${url}/bff/logout?returnUrl=${returnUrl}`);
    const back = new URL(away.url).searchParams.get('logout_uri');
    expect((await browser.navigate(back, { from: away.url })).url).toBe(returnUrl);
    expect(browser.cookieHeader(url)).toBe('');
  });
});

describe('health', () => {
  it('is 200 while alive, and ready only while the store answers and the gateway is not draining', async () => {
    const store = new EmbeddedStore(tempFolder());
    const ping = vi.spyOn(store, 'ping');
    const config = { session: { keys: [SESSION_KEY] }, shutdown: { delay: '3s', deadline: '200ms' } };
    const { url, gateway } = await publishAt(undefined, config, { store });
    const ask = () =>
      Promise.all(
        ['healthz', 'readyz'].map(async (name) => {
          const reply = await visitor().call(`${url}/bff/${name}`, { headers: { 'x-csrf': undefined, host: 'probe' } });
          return reply.json().code ?? reply.status;
        }),
      );
    expect(await ask()).toEqual([200, 200]);
    ping.mockRejectedValueOnce(new Error('down'));
    expect(await ask()).toEqual([200, 'store_unavailable']);
    gateway.close();
    expect(await ask()).toEqual([200, 'shutting_down']);
  });
});
