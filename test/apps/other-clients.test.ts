import { afterEach, describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { APPSETTINGS } from '../config/fixtures.js';
import { startStack } from '../support/gateway.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';

const stack = await startStack({
  settings: { par: false },
  config: ({ upstream: { url } }) => ({
    dialect: 'blazor',
    routes: [
      { path: '/strong', api: url, require: { acr: 'mfa', maxAge: 600 } },
      { path: '/own', api: url, auth: 'bearer', bearer: { audience: 'gateway' } },
      { path: '/lenient', api: url, auth: 'bearer', bearer: { audience: 'gateway', allowIdTokenLookalikes: true } },
    ],
  }),
});
const { url, gateway, provider } = stack;
afterEach(() => gateway.reload(stack.settings));

it('/signin-idp needs no parameter with one provider', async () => {
  const { next } = await stack.visitor().navigate(`${url}/signin-idp`, { follow: false });
  expect(next).toContain(provider.issuer);
});

describe("Blazor's client", () => {
  it.each([
    ['bare', (body) => body],
    ['encoded', encodeURIComponent],
    ['in quotes', (body) => `"${body}"`],
    ['as a JSON string', (body) => encodeURIComponent(JSON.stringify(body))],
  ])("steps up with a 401's body, %s", async (_name, wrap) => {
    const browser = await stack.signIn();
    const { status, text } = await browser.call(`${url}/strong`);
    const page = await browser.signIn(url, {
      loginPath: `/api/Account/Login?claimsChallenge=${wrap(text)}&redirectUri=counter`,
    });
    expect([status, page.url, (await browser.call(`${url}/strong`)).status]).toEqual([401, `${url}/counter`, 200]);
  });

  it('is not sent to another site by redirectUri', async () => {
    for (const target of ['//evil.test', 'https://evil.test']) {
      expect(
        (await stack.visitor().navigate(`${url}/api/Account/Login?redirectUri=${target}`, { follow: false })).status,
      ).toBe(400);
    }
  });
});

it("serves Auth0's sample under /auth", async () => {
  gateway.reload({
    ...stack.settings,
    dialect: 'auth0',
    providers: { main: { ...provider.config, callbackPath: '/signin-oidc' } },
  });
  const browser = await stack.signIn({ loginPath: '/auth/login' });
  const isIn = async () => (await browser.call(`${url}/auth/getUser`)).json().isAuthenticated;
  expect(await isIn()).toBe(true);
  await browser.navigate(`${url}/auth/logout`, { from: `${url}/`, follow: false });
  expect(await isIn()).toBe(false);
});

it.each([{ nonce: 'n', scope: 'read' }, { aud: ['gateway', 'other'] }])(
  'takes the access token %j only where a route opts in',
  async (claims) => {
    const call = async (path, more = {}) => {
      const token = await provider.sign({ sub: 'alice', aud: 'gateway', ...claims, ...more });
      return stack.visitor().call(url + path, { headers: { authorization: `Bearer ${token}` } });
    };
    expect((await call('/own')).json()).toMatchObject({
      status: 401,
      detail: expect.stringContaining('allowIdTokenLookalikes'),
    });
    expect([(await call('/lenient')).status, (await call('/lenient', { at_hash: 'x' })).status]).toEqual([200, 401]);
  },
);

it('imports settings that are laid over each other, and warns of no routes', async () => {
  const over = { reverseproxy: { clusters: { API: { destinations: { a: { address: 'http://api:80' } } } } }, Other: 1 };
  const cwd = tempFolder({
    'a.json': APPSETTINGS,
    'b.json': JSON.stringify(over),
    'c.json': APPSETTINGS.replace('"ReverseProxy"', '"--"'),
  });
  const [layered, bare] = await Promise.all([
    runCli(['import', 'a.json', 'b.json'], { cwd }),
    runCli(['import', 'c.json'], { cwd }),
  ]);
  expect(
    parse(layered.stdout)
      .routes.map(({ api, app }) => api ?? app)
      .join(),
  ).toMatch(/localhost:7001.*http:\/\/api/);
  expect(layered.stderr).toContain('b.json:1: Other: is not carried over');
  expect(bare.stderr).toContain('gives no route');
});
