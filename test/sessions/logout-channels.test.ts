import { decodeJwt, UnsecuredJWT } from 'jose';
import { beforeAll, describe, expect, it } from 'vitest';
import { atEnd, SESSION_KEY, startStack } from '../support/gateway.js';
import { startTestProvider } from '../support/provider.js';
import { arrivals, ENDINGS, openSession, postLogoutToken, type Stack, USERS } from '../support/sessions.js';

let stack: Stack;
let provider: Stack['provider'];
/** A second provider, with the same user names, whose logout ends all of a user's sessions. */
let partner: Stack['provider'];
beforeAll(async () => {
  stack = await startStack({
    provider: { users: USERS },
    async config({ url, provider, upstream }) {
      const client = { callbackPath: '/signin-oidc-partner' };
      partner = await startTestProvider({ publicUrl: url, users: USERS, client });
      atEnd(partner.close);
      return {
        providers: { main: provider.config, partner: { ...partner.config, logoutEndsAllSessions: true } },
        routes: [{ path: '/api', api: `${upstream.url}/v1`, provider: 'any' }],
      };
    },
  });
  ({ provider } = stack);
});

const atMain = (options?) => openSession(stack, { loginPath: '/bff/login?provider=main', ...options });
const atPartner = (user: string) =>
  openSession({ ...stack, provider: partner }, { loginPath: '/bff/login?provider=partner', user });
const statuses = (...sessions) => Promise.all(sessions.map((session) => session.status('/bff/user')));
const post = async (token) => (await postLogoutToken(stack.port, await token)).status;

/** One user in two browsers, and their namesake at the partner. */
async function threeSessions() {
  const first = await atMain();
  return [first, await atMain({ user: first.user }), await atPartner(first.user)];
}

describe('back-channel logout', () => {
  it.each([
    ['sid', ({ sid }) => ({ sid }), [401, 200, 200]],
    ['sid and sub', ({ sid, user }) => ({ sid, sub: user }), [401, 200, 200]],
    ['sub', ({ user }) => ({ sub: user }), [401, 401, 200]],
    ['a sid with another sub', ({ sid }) => ({ sid, sub: 'somebody else' }), [200, 200, 200]],
  ])('by %s ends just the sessions that it names at its issuer', async (_name, claimsOf, expected) => {
    const sessions = await threeSessions();
    const reply = await postLogoutToken(stack.port, await provider.logoutToken(claimsOf(sessions[0])));
    expect([reply.status, reply.headers.get('cache-control')]).toEqual([200, 'no-store']);
    expect(await statuses(...sessions)).toEqual(expected);
  });

  it("does not let one provider end another's sessions", async () => {
    const session = await atMain();
    for (const claims of [{ sid: session.sid }, { sub: session.user }])
      expect(await post(partner.logoutToken(claims))).toBe(200);
    expect(await session.status()).toBe(200);
  });

  it("with logoutEndsAllSessions ends all of the user's sessions for one sid", async () => {
    const main = await atMain();
    const sessions = [await atPartner(main.user), await atPartner(main.user)];
    expect(await post(partner.logoutToken({ sid: sessions[0].sid }))).toBe(200);
    expect(await statuses(...sessions, main)).toEqual([401, 401, 200]);
  });

  it.each([
    ['in use', {}, {}],
    ['shut out by narrower rules', { require: { roles: 'nobody' } }, {}],
    ['sealed with a key that is gone', {}, { keys: [`another-${SESSION_KEY}`] }],
  ])('by sid and sub ends a session whose ID token had no sid, when it is %s', async (_name, rules, keys) => {
    const withoutSid = async (json) => {
      json.id_token = await provider.sign({ ...decodeJwt(json.id_token), sid: undefined });
    };
    provider.rewrite('token', withoutSid, { times: 1 });
    const session = await atMain();
    expect(session.sid).toBeUndefined();
    const bystander = await atMain();
    const { gateway, settings } = stack;
    const providers = { ...settings.providers, main: { ...settings.providers.main, ...rules } };
    gateway.reload({ ...settings, providers, session: { ...settings.session, ...keys } });
    const status = await post(provider.logoutToken({ sub: session.user, sid: 'known to the provider only' }));
    gateway.reload(settings);
    expect([status, ...(await statuses(session, bystander))]).toEqual([200, 401, 200]);
  });

  it('refuses a replay, which would end a later sign-in', async () => {
    const { user } = await atMain();
    const token = await provider.logoutToken({ sub: user });
    expect((await Promise.all([post(token), post(token), post(token)])).sort()).toEqual([200, 400, 400]);
    const later = await atMain({ user });
    expect(await post(token)).toBe(400);
    expect(await later.status()).toBe(200);
  });

  describe('refuses, and ends nothing for,', () => {
    let session: Awaited<ReturnType<typeof openSession>>;
    beforeAll(async () => {
      session = await atMain();
    });
    const ago = (seconds: number) => Math.floor(Date.now() / 1000) - seconds;
    const token = (claims = {}, header = {}) => provider.logoutToken({ sub: session.user, ...claims }, header);

    it.each([
      ['no token', () => '', 'missing'],
      ['text that is no JWT', () => 'log me out', 'not a JWT'],
      ['an ID token', () => session.tokens.id_token, 'another kind'],
      ['an access token', () => token({}, { typ: 'at+jwt' }), 'another kind'],
      ['an unsigned token', async () => new UnsecuredJWT(decodeJwt(await token())).encode(), ''],
      ["another provider's signature", () => partner.logoutToken({ sub: session.user, iss: provider.issuer }), ''],
      ['an unknown issuer', () => token({ iss: `${provider.issuer}/other` }), 'issuer'],
      ["another client's token", () => token({ aud: 'other' }), 'client'],
      ['an expired token', () => token({ iat: ago(400), exp: ago(300) }), ''],
      ['an old token with no exp', () => token({ iat: ago(3600), exp: undefined }), ''],
      ['a token from the future', () => token({ iat: ago(-3600), exp: undefined }), ''],
      ['no iat', () => token({ iat: undefined }), 'iat'],
      ['no jti', () => token({ jti: undefined }), 'jti'],
      ['no event', () => token({ events: {} }), 'another kind'],
      ['a nonce', () => token({ nonce: 'n' }), 'another kind'],
      ['neither sub nor sid', () => token({ sub: undefined }), 'neither'],
    ])('%s', async (_name, make, cause) => {
      const reply = await postLogoutToken(stack.port, await make());
      expect(await reply.json()).toMatchObject({ status: 400, detail: expect.stringContaining(cause) });
      expect(await session.status()).toBe(200);
    });
  });
});

describe('front-channel logout', () => {
  /** As the provider's frame would: from its site, and so with no cookie. */
  const frame = (query) =>
    stack.visitor().navigate(`${stack.url}/signout-oidc?${new URLSearchParams(query)}`, {
      from: provider.issuer,
      headers: { 'sec-fetch-dest': 'iframe' },
    });

  it.each([
    ['with iss', () => ({ iss: provider.issuer })],
    ['without iss, as Entra ID sends it', () => ({})],
  ])('ends the session of a sid %s, in a page that may be framed', async (_name, more) => {
    const sessions = await threeSessions();
    const { status, headers } = await frame({ sid: sessions[0].sid, ...more() });
    expect([status, headers['cache-control'], headers['x-frame-options']]).toEqual([200, 'no-store', undefined]);
    expect(headers['content-security-policy']).toContain('frame-ancestors *');
    expect(await statuses(...sessions)).toEqual([401, 200, 200]);
  });

  it('ends nothing for another issuer or without a sid, even with the cookie', async () => {
    const session = await atMain();
    expect((await frame({ sid: session.sid, iss: partner.issuer })).status).toBe(200);
    for (const query of ['', '?sid=', `?iss=${provider.issuer}`])
      expect(await session.status(`/signout-oidc${query}`)).toBe(400);
    expect(await session.status()).toBe(200);
  });
});

it.each(['backchannel', 'frontchannel'])('%s logout revokes the refresh token without waiting for it', async (way) => {
  const session = await atMain();
  const when = { token: session.tokens.refresh_token };
  const lift = provider.fail('revocation', { stall: true, status: 500, when });
  expect(await ENDINGS[way](stack, session)).toBe(200);
  await expect.poll(provider.revocations).toContain(when.token);
  const failures = () => stack.logs.filter(({ msg }) => msg === 'a refresh token was not revoked').length;
  const before = failures();
  lift();
  await expect.poll(failures).toBe(before + 1);
  expect(await session.status('/api/revoked')).toBe(401);
  expect(arrivals(stack, '/revoked')).toEqual([]);
});
