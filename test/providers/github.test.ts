import { createHash, randomUUID } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { beforeEach, describe, expect, it } from 'vitest';
import { load } from '../config/fixtures.js';
import { atEnd } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { startUpstream } from '../support/upstream.js';
import { runCheck } from './run-check.js';
import { pass, planSite, queryOf, times, useMovableClock } from './site.js';
import { CLIENT } from './stand-in.js';

useMovableClock();
const HOUR = 3601;
const site = await planSite();
const { upstream, signIn, refused, visitor } = site;

const octocat = () => ({
  user: { id: 583231, login: 'octocat', email: 'shown@example.com' },
  emails: [
    { email: 'old@other.example', primary: false, verified: true },
    { email: 'cat@example.com', primary: true, verified: true },
  ],
  orgs: [...Array.from({ length: 100 }, (_, index) => ({ login: `club${index}` })), { login: 'acme' }],
  teams: [{ slug: 'ops', organization: { login: 'acme' } }],
  /** By the last segment of the path: a status, a body and headers in place of the usual reply. */
  instead: {},
  moreOfToken: {},
  iss: undefined,
});
let account = octocat();
const codes = new Map();

/** Enterprise Server as GitHub's documentation describes it. */
async function answer(request) {
  const { pathname, searchParams: query } = new URL(request.url, github.url);
  const name = pathname.split('/').at(-1);
  if (account.instead[name]) return account.instead[name];
  if (pathname === '/login/oauth/authorize') {
    const code = randomUUID();
    codes.set(code, query.get('code_challenge'));
    const back = { code, state: query.get('state'), iss: account.iss ?? `${github.url}/login/oauth` };
    return [302, {}, { location: `${query.get('redirect_uri')}?${new URLSearchParams(back)}` }];
  }
  if (pathname === '/login/oauth/access_token') {
    const form = Object.fromEntries(new URLSearchParams(await text(request)));
    if (form.client_secret !== CLIENT.clientSecret) return [200, { error: 'incorrect_client_credentials' }];
    const challenge = createHash('sha256').update(`${form.code_verifier}`).digest('base64url');
    if (!form.refresh_token && codes.get(form.code) !== challenge) return [200, { error: 'bad_verification_code' }];
    const token = { access_token: `gho_${randomUUID()}`, token_type: 'bearer', scope: 'read:org,user:email' };
    return [200, { ...token, ...account.moreOfToken }];
  }
  if (!request.headers.authorization?.startsWith('Bearer gho_')) return [401, { message: 'Bad credentials' }];
  if (pathname === '/api/v3/user') return [200, account.user];
  const [page, size] = [Number(query.get('page') ?? 1), Number(query.get('per_page') ?? 30)];
  const link = `<${github.url}${pathname}?per_page=${size}&page=${page + 1}>; rel="next"`;
  return [200, account[name].slice((page - 1) * size, page * size), account[name].length > page * size && { link }];
}
const github = await startUpstream({
  async handler(request, response) {
    const [status, body, headers] = await answer(request);
    response.writeHead(status, { 'content-type': 'application/json', ...headers });
    response.end(typeof body === 'string' ? body : JSON.stringify(body));
  },
});
atEnd(github.stop);
const callsTo = (path) => github.requests.filter(({ url }) => url.split('?')[0].endsWith(path));

const open = { ...CLIENT, preset: 'github', issuer: github.url };
const plain = {
  ...CLIENT,
  protocol: 'oauth2',
  issuer: `${github.url}/login/oauth`,
  subjectClaim: 'data.uid',
  endpoints: {
    authorization: `${github.url}/login/oauth/authorize`,
    token: `${github.url}/login/oauth/access_token`,
    userinfo: `${github.url}/api/v3/user?fields=all`,
  },
};
const api = upstream.url;
const { logs } = await site.start({
  providers: {
    open,
    members: { ...open, require: { roles: 'acme', emailDomains: 'example.com' } },
    wrong: { ...open, clientSecret: 'not-the-secret' },
    plain,
  },
  session: { idleTimeout: '7d', maxLifetime: '7d' },
  routes: [
    { path: '/any', api, provider: 'any' },
    { path: '/ops', api, provider: 'any', require: { roles: 'acme/ops', scopes: 'read:org' } },
    { path: '/mfa', api, provider: 'any', require: { acr: 'mfa' } },
  ],
});
beforeEach(() => {
  account = octocat();
  github.requests.length = 0;
  logs.length = 0;
});

async function expectNoSignIn(provider, status, cause, options?) {
  const browser = visitor();
  expect((await browser.login(provider, options)).status).toBe(status);
  await refused(browser, '/any', 401, 'unauthenticated');
  expect(JSON.stringify(logs)).toContain(cause);
  expect(JSON.stringify(logs) + browser.transcript.map((reply) => reply.text)).not.toContain('gho_');
}

describe('preset: github', () => {
  it('takes the numeric id, the verified primary address, and organizations and teams from every page', async () => {
    const browser = await signIn('members');
    expect([await browser.shown('sub'), await browser.shown('email')]).toEqual([['583231'], ['cat@example.com']]);
    expect((await browser.shown('roles')).slice(-3)).toEqual(['club99', 'acme', 'acme/ops']);
    expect(await browser.token('/ops')).toMatch(/^gho_/);
    const { scope, nonce } = queryOf(callsTo('authorize')[0].url);
    expect([scope, nonce]).toEqual(['read:org user:email', undefined]);
  });

  const elsewhere = [200, [], { link: `<${api}/more>; rel="next"` }];
  it.each([
    ['a stranger', { orgs: [{ login: 'acme-fans' }], teams: [] }, 403, 'holds none of acme'],
    ['a profile that claims a role', { orgs: [], user: { id: 1, roles: ['acme'] } }, 403, 'holds none of acme'],
    ['an unverified address', { emails: [{ email: 'cat@example.com', primary: true, verified: false }] }, 403, 'email'],
    ['a public address alone', { instead: { emails: [404, {}] } }, 403, 'user:email'],
    ['a callback that names another issuer', { iss: 'https://other.example' }, 400, 'not from the provider'],
    [
      'a code refused with status 200',
      { instead: { access_token: [200, { error: 'bad_verification_code' }] } },
      400,
      'invalid_grant',
    ],
    ['a next page on another origin', { instead: { teams: elsewhere } }, 502, 'another origin'],
  ])('keeps out %s', async (_what, changes, status, cause) => {
    Object.assign(account, changes);
    await expectNoSignIn('members', status, cause);
    expect(upstream.requests.filter(({ url }) => url === '/more')).toEqual([]);
  });

  it('names a wrong secret, though it is refused with status 200', () =>
    expectNoSignIn('wrong', 502, 'invalid_client'));

  it('reads a form-encoded token reply, and a refusal in that form', async () => {
    const asForm = (body) => [200, body, { 'content-type': 'application/x-www-form-urlencoded; charset=utf-8' }];
    account.instead.access_token = asForm('access_token=gho_form&token_type=bearer&scope=read%3Aorg%2Cuser%3Aemail');
    expect(await (await signIn('members')).token('/ops')).toBe('gho_form');
    account.instead.access_token = asForm('error=bad_verification_code');
    await expectNoSignIn('members', 400, 'invalid_grant');
  });

  it.each([
    ['https://github.com', 'https://api.github.com/user'],
    ['https://github.com/login/oauth/', 'https://api.github.com/user'],
    ['https://acme.ghe.com', 'https://api.acme.ghe.com/user'],
    ['https://notgithub.com', 'https://notgithub.com/api/v3/user'],
    ['https://acme.ghe.com.example.com', 'https://acme.ghe.com.example.com/api/v3/user'],
  ])('with the issuer %s sends the token to %s', async (issuer, userinfo) => {
    const { config } = await load(
      JSON.stringify({ publicUrl: 'https://shop.example.com', providers: { main: { ...open, issuer } } }),
    );
    const token = `${new URL(issuer).origin}/login/oauth/access_token`;
    expect(config.providers).toMatchObject([{ endpoints: { userinfo, token } }]);
  });

  it('stops after ten pages', async () => {
    account.instead.orgs = [200, [], { link: '<?page=2>; rel="next"' }];
    await signIn('open');
    expect(callsTo('orgs')).toHaveLength(10);
    expect(JSON.stringify(logs)).toContain('more than 10 pages');
  });

  it('looks membership up again after claimsMaxAge, once, and keeps the token', async () => {
    const browser = await signIn('members');
    const token = await browser.token('/ops');
    account.teams = [];
    pass(HOUR / 2);
    expect(await browser.status('/ops')).toBe(200);
    pass(HOUR / 2);
    expect(await times(5, () => browser.status('/ops'))).toEqual([403, 403, 403, 403, 403]);
    expect([await browser.token('/any'), callsTo('/user').length]).toEqual([token, 2]);
    account = octocat();
    await browser.get('/bff/refresh', { method: 'POST' });
    expect(await browser.status('/ops')).toBe(200);
  });

  it.each([
    ['has left the organization', 'members', { orgs: [] }],
    ['has revoked the app', 'open', { instead: { user: [401, {}] } }],
    ['is now somebody else', 'open', { user: { id: 2 } }],
  ])('ends the session of a user who %s', async (_what, provider, changes) => {
    const browser = await signIn(provider);
    Object.assign(account, changes);
    pass(HOUR);
    await refused(browser, '/any', 401, 'unauthenticated');
    account = octocat();
    await refused(browser, '/any', 401, 'unauthenticated');
  });

  it('lets old roles stand for claimsGrace while it is over its rate limit, and keeps the session', async () => {
    const browser = await signIn('open');
    account.instead.teams = [403, {}, { 'x-ratelimit-remaining': '0' }];
    pass(HOUR);
    expect(await browser.status('/ops')).toBe(200);
    pass(601);
    await refused(browser, '/ops', 503, 'provider_unavailable');
    expect(await browser.status('/any')).toBe(200);
    account = octocat();
    pass(11);
    expect(await browser.status('/ops')).toBe(200);
  });

  it("refreshes a GitHub App's token with the roles, until that is refused with status 200", async () => {
    account.moreOfToken = { expires_in: 600, refresh_token: 'ghr_1' };
    const browser = await signIn('open');
    const token = await browser.token('/ops');
    account.teams = [];
    pass(601);
    await refused(browser, '/ops', 403, 'forbidden');
    expect(await browser.token('/any')).not.toBe(token);
    account.instead.access_token = [200, { error: 'bad_refresh_token' }];
    pass(601);
    await refused(browser, '/any', 401, 'unauthenticated');
  });
});

describe('protocol: oauth2', () => {
  it('takes the claims from userinfo, but not how the user authenticated, and ignores an ID token', async () => {
    account.user = { data: { uid: 7 }, sub: 'admin', name: 'Seven', acr: 'mfa' };
    account.moreOfToken = { id_token: `e30.${btoa('{"sub":"admin","acr":"mfa"}')}.x` };
    const browser = await signIn('plain');
    expect([await browser.shown('sub'), await browser.shown('name')]).toEqual([['7'], ['Seven']]);
    await refused(browser, '/mfa', 401, 'step_up_required');
    expect(queryOf(callsTo('authorize')[0].url).scope).toBeUndefined();
  });

  it.each([undefined, null, '', ' ', true, ['a'], 2 ** 53, 1.5].map((uid) => [uid]))(
    'refuses the subject %j',
    async (uid) => {
      account.user = { data: { uid }, sub: 'admin' };
      await expectNoSignIn('plain', 400, 'providers.plain.subjectClaim');
    },
  );

  it.each([{ acr_values: 'mfa' }, { max_age: '60' }])('refuses the step-up %j', async (query) => {
    account.user = { data: { uid: 7 }, acr: 'mfa', auth_time: Date.now() / 1000 };
    await expectNoSignIn('plain', 403, 'step-up did not work', { query });
  });

  it('ends a session whose token has expired', async () => {
    account.user = { data: { uid: 7 } };
    account.moreOfToken = { expires_in: 60 };
    const browser = await signIn('plain');
    pass(61);
    await refused(browser, '/any', 401, 'unauthenticated');
  });
});

describe('coatcheck check', () => {
  it('tries the secret', async () => {
    const { section } = await runCheck({ open, wrong: { ...open, clientSecret: 'not-the-secret' } });
    expect(section('Provider open')).toMatch(/ok +It accepts the client's secret/);
    expect(section('Provider wrong')).toMatch(/failed +The provider refuses the client's secret/);
    expect(section('URLs to register at open')).not.toContain('logout');
  });

  it('warns if any account could sign in', async () => {
    const world = { ...open, issuer: 'https://github.com' };
    const { stdout } = await runCheck(
      { world, team: { ...world, require: { roles: 'acme' } } },
      { args: ['--offline'] },
    );
    expect(stdout.match(/\S+ any account at \S+/g)).toEqual(['providers.world: any account at github.com']);
  });

  it("keeps an endpoint's query, which may hold a key, out of the cause of a failure", async () => {
    const url = `http://127.0.0.1:${await freePort()}/keys`;
    const { output } = await runCheck({ a: { ...CLIENT, issuer: github.url, discoveryUrl: `${url}?key=hidden` } });
    expect([output.includes(`${url}: `), output.includes('hidden')]).toEqual([true, false]);
  });

  it('refuses settings that cannot work', async () => {
    const providers = {
      a: { ...plain, endpoints: { ...plain.endpoints, userinfo: undefined } },
      b: { ...CLIENT, issuer: github.url, subjectClaim: 'email' },
      c: { ...open, endpoints: { userinfo: 'http://api.example/user' } },
    };
    const { output } = await runCheck(providers, { args: ['--offline'] });
    expect(output).toMatch(
      /a.endpoints.*needs userinfo.*b.subjectClaim.*needs protocol.*c.endpoints.userinfo.*plain http/s,
    );
  });
});
