import { decodeJwt } from 'jose';
import { beforeEach, describe, expect, it } from 'vitest';
import { textOf } from '../sign-in/checks.js';
import { pollUntil } from '../support/poll.js';
import { pass, planSite, queryOf, startProvider, times, useMovableClock } from './site.js';

useMovableClock();
const [AGING, EXPIRED] = [250, 301];
const site = await planSite();
const { url, upstream, refused, visitor } = site;
const provider = await startProvider({ publicUrl: url });
const api = upstream.url;

const TOKENS = {
  user: 'user',
  none: 'none',
  scopes: { scopes: 'stock.read' },
  resource: { resource: 'https://stock.example' },
  audience: { audience: 'stock' },
  'audience-again': { audience: 'stock' },
  'audience-scopes': { audience: 'stock', scopes: 'stock.write' },
  client: 'client',
  'client-stock': { type: 'client', audience: 'stock' },
  'client-scopes': { type: 'client', audience: 'stock', scopes: 'stock.write' },
  // The gateway remembers a refusal for a moment, and client tokens are not per session.
  'client-refused': { type: 'client', audience: 'refused' },
  exchange: { type: 'exchange', audience: 'stock' },
  'exchange-billing': { type: 'exchange', audience: 'billing' },
};
const REQUIREMENTS = {
  mfa: { acr: 'mfa' },
  gold: { acr: 'gold' },
  recent: { maxAge: '60s' },
  now: { maxAge: '0s' },
  admin: { acr: 'mfa', roles: 'admin' },
};
const orBearer = { auth: 'session-or-bearer', bearer: { audience: 'api' } };
const { logs } = await site.start({
  providers: { main: provider.config },
  routes: [
    ...Object.entries(TOKENS).map(([name, token]) => ({ path: `/${name}`, api, token, ...orBearer })),
    ...Object.entries(REQUIREMENTS).map(([name, require]) => ({ path: `/${name}`, api, require, ...orBearer })),
    ...['user-or-client', 'user-or-none'].map((token) => ({ path: `/${token}`, api, token, auth: 'optional' })),
    { path: '/public', api, auth: 'none', token: 'client' },
    { path: '/pages', app: api, auth: 'session', token: 'user' },
    { path: '/pages/stock', app: api, auth: 'session', token: TOKENS.audience },
    { path: '/pages/mfa', app: api, auth: 'session', require: REQUIREMENTS.mfa },
    { path: '/', app: api },
  ],
});

beforeEach(() => {
  provider.heal();
  upstream.reset();
  pass(EXPIRED);
});

async function signIn(options = {}) {
  const browser = await site.signIn('main', options);
  provider.calls.length = 0;
  upstream.reset();
  return browser;
}
const grants = () => provider.callsTo('token').map(({ params }) => params.grant_type.replace(/.*:/, ''));
const tokenOf = ({ headers }) => headers.authorization?.slice(7);
const bearing = async (claims) => ({ headers: { authorization: `Bearer ${await provider.accessToken(claims)}` } });
const refuseGrant = (when, error, more = {}) => provider.fail('token', { when, status: 400, body: { error, ...more } });

/** The API answers 401 with the challenge that `challengeFor(claims, token)` gives, if any. */
function challenge(challengeFor) {
  upstream.handler = (request, response, reply) => {
    const token = tokenOf(request);
    const text = token && challengeFor(decodeJwt(token), token);
    if (text)
      request
        .resume()
        .on('end', () => response.writeHead(401, { 'www-authenticate': `Bearer ${text}` }).end('from the API'));
    else reply();
  };
}

describe('a token per route', () => {
  it.each([
    ['scopes', 'refresh_token', { sub: 'alice', scope: 'stock.read' }],
    ['resource', 'refresh_token', { sub: 'alice', aud: 'https://stock.example' }],
    ['audience', 'refresh_token', { sub: 'alice', aud: 'stock' }],
    ['client-stock', 'client_credentials', { sub: 'gateway', aud: 'stock' }],
    ['exchange', 'token-exchange', { sub: 'alice', aud: 'stock', act: { sub: 'gateway' } }],
  ])('/%s: is fetched once for many callers, and renewed shortly before it expires', async (name, grant, claims) => {
    const browser = await signIn();
    const tokens = new Set(await times(10, () => browser.token(`/${name}`)));
    const [first] = tokens;
    pass(200);
    expect([tokens.size, await browser.token(`/${name}`), grants()]).toEqual([1, first, [grant]]);
    expect(decodeJwt(first)).toMatchObject(claims);

    pass(AGING - 200);
    const release = provider.fail('token', { stall: true });
    expect(await browser.token(`/${name}`)).toBe(first);
    release();
    await pollUntil('a new token', async () => (await browser.token(`/${name}`)) !== first);
    expect(await browser.claims(`/${name}`)).toMatchObject(claims);
    expect(grants().filter((one) => one === grant)).toHaveLength(2);
  });

  it('is kept by session and by every parameter, and single-use refresh tokens serve all routes at once', async () => {
    const browsers = [await signIn(), await signIn({ user: 'bob' })];
    const names = Object.keys(TOKENS).filter((name) => !/none|again|refused/.test(name));
    pass(EXPIRED);
    const [alices, bobs] = await times(2, (user) => Promise.all(names.map((name) => browsers[user].token(`/${name}`))));
    expect(new Set([...alices, ...bobs]).size).toBe(2 * names.length - 3);
    for (const [index, name] of names.entries()) {
      const subs = [alices, bobs].map((tokens) => decodeJwt(tokens[index]).sub);
      expect(subs, name).toEqual(name.startsWith('client') ? ['gateway', 'gateway'] : ['alice', 'bob']);
    }
    expect(await browsers[0].token('/audience-again')).toBe(alices[names.indexOf('audience')]);
    expect(provider.callsTo('token').map(({ status }) => status)).toEqual(Array(2 * names.length - 3).fill(200));
    expect(await browsers[0].claims('/user')).toMatchObject({ aud: 'api', scope: expect.stringContaining('openid') });
    expect(provider.leaksIn(JSON.stringify(logs))).toEqual([]);
  });

  it.each([
    ['/user-or-client', 'gateway', 'alice'],
    ['/user-or-none', undefined, 'alice'],
    ['/public', 'gateway', 'gateway'],
  ])('%s gets that of %s for a stranger, and of %s for a user', async (path, ...subs) => {
    const tokens = [await visitor().token(path), await (await signIn()).token(path)];
    expect(tokens.map((token) => token && decodeJwt(token).sub)).toEqual(subs);
  });

  it('with token: none is none, and the client’s is not for strangers on a session route', async () => {
    expect(await (await signIn()).token('/none')).toBeUndefined();
    await refused(visitor(), '/client', 401, 'unauthenticated');
  });

  it('is exchanged for each bearer caller’s own', async () => {
    const own = [await (await signIn()).token('/user'), await (await signIn({ user: 'bob' })).token('/user')];
    const replies = await times(6, (index) =>
      visitor().get('/exchange', { headers: { authorization: `Bearer ${own[index % 2]}` } }),
    );
    expect(replies.map((reply) => decodeJwt(tokenOf(reply.json())).sub).join()).toBe('alice,bob,alice,bob,alice,bob');
    expect(grants()).toEqual(['token-exchange', 'token-exchange']);
  });
});

describe('a token that cannot be had', () => {
  it.each([
    ['/audience', 'invalid_grant', 'stock'],
    ['/audience', 'invalid_target', 'stock'],
    ['/exchange', 'invalid_grant', 'stock'],
    ['/client-refused', 'unauthorized_client', 'refused'],
  ])('for %s (%s) fails only that route, with one question to the provider', async (path, error, audience) => {
    const browser = await signIn();
    refuseGrant({ audience }, error);
    const problems = await times(5, () => refused(browser, path, 502, 'token_unavailable'));
    expect([problems[0].detail, grants().length]).toEqual([expect.stringContaining(error), 1]);
    pass(EXPIRED);
    expect((await browser.claims('/user')).aud).toBe('api');
  });

  it.each(['/audience', '/exchange', '/client', '/user-or-client'])(
    'for %s in an outage is not stood in for, not even by its expired self',
    async (path) => {
      const browser = await signIn();
      const expired = await browser.token(path);
      pass(EXPIRED);
      const heal = provider.fail('token', { status: 503 });
      await refused(browser, path, 503, 'provider_unavailable');
      heal();
      expect(await browser.token(path)).not.toBe(expired);
    },
  );

  it('for want of a refresh token says so in the log', async () => {
    provider.rewrite('token', (json) => ({ ...json, refresh_token: undefined }));
    await refused(await signIn(), '/audience', 502, 'token_unavailable');
    expect(JSON.stringify(logs)).toContain('needs a refresh token');
  });

  it('because the refresh token is dead leads to a new sign-in, even if no route uses the sign-in’s token', async () => {
    const browser = await signIn({ user: 'carol' });
    provider.revokeGrants('carol');
    pass(EXPIRED);
    expect((await refused(browser, '/audience', 401, 'unauthenticated')).loginUrl).toBe('/bff/login');
    expect(await browser.shown('sub')).toEqual([]);
  });
});

describe.each(['/user', '/audience', '/exchange', '/client'])('an API’s invalid_token on %s', (path) => {
  it('gets one new token for all calls, each sent again with its body; a broken API gets one in 30 s', async () => {
    const browser = await signIn();
    const bad = await browser.token(path);
    provider.calls.length = 0;
    challenge((_claims, token) => token === bad && 'error="invalid_token"');
    const replies = await times(5, (index) => browser.get(path, { method: 'POST', body: `order ${index}` }));
    expect(replies.map((reply) => reply.json().body)).toEqual([0, 1, 2, 3, 4].map((index) => `order ${index}`));
    expect(grants()).toHaveLength(1);

    upstream.reset();
    challenge(() => 'error="invalid_token"');
    const call = async () => [(await browser.get(path)).text, upstream.requests.length, grants().length];
    expect([await call(), await call()]).toEqual([
      ['from the API', 1, 1],
      ['from the API', 2, 1],
    ]);
    pass(31);
    expect([await call(), await call()]).toEqual([
      ['from the API', 4, 2],
      ['from the API', 5, 2],
    ]);
  });
});

describe('an API’s 401', () => {
  it.each([
    [64 * 1024, 200, 2],
    [64 * 1024 + 1, 401, 1],
  ])('to a body of %i bytes gives %i, and the next call has the new token', async (size, status, arrivals) => {
    const browser = await signIn();
    const bad = await browser.token('/user');
    upstream.reset();
    challenge((_claims, token) => token === bad && 'error="invalid_token"');
    expect([
      await browser.status('/user', { method: 'POST', body: 'x'.repeat(size) }),
      upstream.requests.length,
    ]).toEqual([status, arrivals]);
    expect([await browser.status('/user'), grants()]).toEqual([200, ['refresh_token']]);
  });

  it.each([
    ['that is about no token', '/user', 'realm="orders"'],
    [
      'that wants a step-up of the client’s token',
      '/client',
      'error="insufficient_user_authentication", acr_values="mfa"',
    ],
  ])('%s is passed on', async (_what, path, text) => {
    const browser = await signIn();
    challenge(() => text);
    const reply = await browser.get(path);
    expect([reply.headers['www-authenticate'], upstream.requests.length, provider.refreshes()]).toEqual([
      `Bearer ${text}`,
      1,
      [],
    ]);
  });
});

describe('step-up', () => {
  const NEEDS_MORE = 'error="insufficient_user_authentication"';
  const from = `${url}/orders?tab=2`;
  const signIns = () => provider.callsTo('par').length;

  async function stepUpFor(browser, path) {
    const problem = (await browser.get(path, { from })).json();
    expect([problem.status, problem.code]).toEqual([401, 'step_up_required']);
    return problem.loginUrl;
  }

  it('from a rule gives a loginUrl that leads back to the calling page, in a new session with new tokens', async () => {
    const browser = await signIn();
    const before = { headers: { cookie: browser.cookieHeader(url) } };
    expect((await browser.claims('/audience')).acr).toBe('pwd');
    const { loginUrl } = await refused(browser, '/mfa', 401, 'step_up_required', { from });
    expect(queryOf(loginUrl)).toEqual({ acr_values: 'mfa', returnUrl: from });
    expect((await browser.go(loginUrl)).url).toBe(from);
    expect([(await browser.claims('/mfa')).acr, (await browser.claims('/audience')).acr]).toEqual(['mfa', 'mfa']);
    await refused(browser, '/user', 401, 'unauthenticated', before);
    pass(EXPIRED);
    expect(await browser.status('/mfa')).toBe(200);
  });

  it('is part of a stranger’s first sign-in, and is not asked of a user whom a role would stop anyway', async () => {
    const page = await visitor().go('/pages/mfa/x?y=1');
    expect([page.url, page.status]).toEqual([`${url}/pages/mfa/x?y=1`, 200]);
    expect(page.hops.filter((hop) => hop.url.includes('/bff/login'))).toHaveLength(1);
    await refused(await signIn({ user: 'bob' }), '/admin', 403, 'forbidden');
  });

  it('for maxAge comes just after that time, whatever refreshes there have been', async () => {
    const browser = await signIn();
    pass(50);
    expect([await browser.status('/bff/refresh', { method: 'POST' }), await browser.status('/recent')]).toEqual([
      200, 200,
    ]);
    pass(11);
    const { loginUrl } = await refused(browser, '/recent', 401, 'step_up_required');
    expect(queryOf(loginUrl).max_age).toBe('60');
    await browser.go(loginUrl);
    expect(await browser.status('/recent')).toBe(200);
  });

  it('for a maxAge that runs out soon after a sign-in is not taken for a loop', async () => {
    const browser = await signIn();
    pass(45);
    await browser.go('/bff/login?max_age=60');
    pass(16);
    await browser.go(await stepUpFor(browser, '/recent'));
    for (let round = 0; round < 2; round++) {
      pass(6);
      await browser.go(await stepUpFor(browser, '/now'));
      expect(await browser.status('/now')).toBe(200);
    }
  });

  it('from an RFC 9470 challenge is joined with the route’s own rule', async () => {
    const browser = await signIn({ query: { acr_values: 'mfa' } });
    pass(100);
    challenge(
      ({ auth_time }) => Date.now() / 1000 - auth_time > 90 && `${NEEDS_MORE}, acr_values="pwd mfa", max_age=90`,
    );
    const loginUrl = await stepUpFor(browser, '/mfa');
    expect(queryOf(loginUrl)).toEqual({ acr_values: 'mfa', max_age: '90', returnUrl: from });
    await browser.go(loginUrl);
    expect(await browser.status('/mfa')).toBe(200);
  });

  it('takes a page straight there and back, from a rule and from its server’s challenge', async () => {
    for (const path of ['/pages/mfa/?a=1', '/pages/report?a=1']) {
      const browser = await signIn();
      challenge(({ acr }) => acr !== 'mfa' && `${NEEDS_MORE}, acr_values="mfa"`);
      const page = await browser.go(path);
      expect([page.url, page.status, await browser.shown('acr')]).toEqual([url + path, 200, ['mfa']]);
    }
  });

  it.each(['/user', '/bff/refresh'])(
    'from the token endpoint, on %s, keeps the session and asks for its claims',
    async (path) => {
      const browser = await signIn();
      const claims = '{"id_token":{"acr":{"essential":true,"value":"mfa"}}}';
      refuseGrant({ grant_type: 'refresh_token' }, 'invalid_grant', { claims });
      pass(EXPIRED);
      const { loginUrl } = await refused(browser, path, 401, 'step_up_required', { method: 'POST' });
      expect([queryOf(loginUrl).claims, await browser.shown('sub')]).toEqual([claims, ['alice']]);
      await browser.go(loginUrl);
      expect((await browser.claims('/user')).acr).toBe('mfa');
    },
  );

  it.each([
    ['a rule on acr', '/mfa', `${NEEDS_MORE}, acr_values="mfa"`],
    ['a rule on maxAge', '/recent', `${NEEDS_MORE}, max_age="60"`],
  ])('reaches a bearer caller as a challenge, for %s', async (_what, path, text) => {
    const now = Math.floor(Date.now() / 1000);
    const reply = await visitor().get(path, await bearing({ acr: 'pwd', auth_time: now - 61 }));
    expect([reply.status, reply.headers['www-authenticate'], reply.json().loginUrl, upstream.requests]).toEqual([
      401,
      `Bearer ${text}`,
      undefined,
      [],
    ]);
    expect(await visitor().status(path, await bearing({ acr: 'mfa', auth_time: now }))).toBe(200);
  });

  describe('leaves the session as it was', () => {
    async function expectKept(browser, attempt, status, words) {
      const token = await browser.token('/user');
      const page = await attempt();
      expect([page.status, textOf(page)]).toEqual([status, expect.stringContaining(words)]);
      expect([await browser.token('/user'), await browser.status('/bff/refresh', { method: 'POST' })]).toEqual([
        token,
        200,
      ]);
      await refused(browser, '/mfa', 401, 'step_up_required');
    }

    it('when the user cancels', async () => {
      const browser = await signIn();
      await expectKept(browser, () => browser.go('/pages/mfa', { cancel: true }), 400, 'cancelled');
    });

    it('when the provider does not know the acr', async () => {
      const browser = await signIn();
      await expectKept(
        browser,
        async () => browser.go(await stepUpFor(browser, '/gold')),
        403,
        'was asked for a sign-in with acr gold',
      );
    });

    it.each([
      ['an old auth_time', 'max_age=60', ({ iat }) => ({ auth_time: iat - 120 }), 'within the last 60 s'],
      ['no auth_time', 'max_age=60', () => ({ auth_time: undefined }), 'within the last 60 s'],
      ['no context', 'claims={"id_token":{"acrs":{"essential":true,"value":"c1"}}}', () => ({}), 'context c1'],
      [
        'a wished acr for an essential one',
        'acr_values=pwd&claims={"id_token":{"acr":{"essential":true,"value":"mfa"}}}',
        () => ({ acr: 'pwd' }),
        'acr mfa',
      ],
    ])('when the provider gives %s', async (_what, query, change, words) => {
      const browser = await signIn();
      const reissue = async (json, claims = decodeJwt(json.id_token)) => ({
        ...json,
        id_token: await provider.sign({ ...claims, ...change(claims) }),
      });
      provider.rewrite('token', (json) => reissue(json), { times: 1 });
      await expectKept(browser, () => browser.go(`/bff/login?${new URLSearchParams(query)}`), 403, words);
    });
  });

  describe('stops a loop with an explanation, when', () => {
    let asked = 0;
    it.each([
      ['the API asks for the same again', 1, () => challenge(() => `${NEEDS_MORE}, acr_values="mfa"`)],
      ['the API does not say what it wants', 1, () => challenge(() => NEEDS_MORE)],
      [
        'the API asks for something else each time',
        5,
        () => challenge(() => `${NEEDS_MORE}, max_age=${1000 + asked++}`),
      ],
      [
        'the token endpoint keeps wanting the user',
        1,
        () => refuseGrant({ audience: 'stock' }, 'interaction_required'),
      ],
    ])('%s', async (_what, trips, misbehave) => {
      const browser = await signIn();
      misbehave();
      const page = await browser.go('/pages/stock', { stopAt: ({ pathname }) => pathname === '/bff/login' });
      let last = page;
      while (last.next && signIns() < 8)
        last = await browser.go(last.next.slice(url.length), { stopAt: ({ pathname }) => pathname === '/bff/login' });
      expect([last.status, textOf(last), signIns()]).toEqual([403, expect.stringContaining('would only loop'), trips]);
      pass(31);
      await stepUpFor(browser, '/audience');
    });
  });
});
