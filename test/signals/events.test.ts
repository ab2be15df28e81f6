import fc from 'fast-check';
import { decodeJwt, UnsecuredJWT } from 'jose';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createMapStore } from '../front-ends/map-store.js';
import { atEnd, claimIn, SESSION_KEY, startGateway, startStack } from '../support/gateway.js';
import { pollUntil } from '../support/poll.js';
import { CLIENT_ID, startTestProvider } from '../support/provider.js';
import { arrivals, openSession, postLogoutToken, type Stack } from '../support/sessions.js';
import { AUDIENCE, eventType, pushEvent, signEvent } from '../support/transmitter.js';
import { clientOf, replyTo } from '../support/wire.js';

const REVOKED = 'caep/session-revoked';
const DISABLED = 'risc/account-disabled';
const CLAIMS = 'caep/token-claims-change';
const mailOf = (user: string) => `${user}@Example.com`;
const users = Array.from({ length: 60 }, (_, index) => `u${index}`).map((username) => ({
  ...{ username, password: username },
  ...{ email: mailOf(username), roles: ['staff'] },
}));

const store = createMapStore();
let stack: Stack;
let provider: Stack['provider'];
let partner: Stack['provider'];
// Streams that were made by hand. The main one's audience is that of ID and logout tokens too.
beforeAll(async () => {
  stack = await startStack({
    provider: { users },
    hooks: { store },
    async config({ url, provider, upstream }) {
      partner = await startTestProvider({ publicUrl: url, users, client: { callbackPath: '/signin-oidc-partner' } });
      atEnd(partner.close);
      const byHand = (one, audience) => ({ ...one.config, signals: { audience, jwksUrl: one.urlOf('jwks') } });
      const api = `${upstream.url}/v1`;
      return {
        session: { keys: [SESSION_KEY], store: undefined },
        providers: { main: byHand(provider, CLIENT_ID), partner: byHand(partner, AUDIENCE) },
        routes: [
          { path: '/api', api, provider: 'any' },
          { path: '/staff', api, provider: 'main', require: { roles: 'staff' } },
          {
            path: '/machine',
            api,
            provider: 'main',
            auth: 'bearer',
            bearer: { audience: CLIENT_ID, allowIdTokenLookalikes: true },
          },
        ],
      };
    },
  });
  ({ provider } = stack);
});

const atMain = (options?) => openSession(stack, { loginPath: '/bff/login?provider=main', ...options });
const statuses = (...sessions) => Promise.all(sessions.map((session) => session.status('/bff/user')));
const sign = (name: string, subject, options = {}) =>
  signEvent(provider, name, subject, { ...options, claims: { aud: CLIENT_ID, ...options.claims } });
const push = (token, port = stack.port) => pushEvent(port, token);
const send = async (...event: Parameters<typeof sign>) => expect(await push(sign(...event))).toEqual({ status: 202 });
const byUser = ({ user }) => ({ format: 'iss_sub', iss: provider.issuer, sub: user });
const byEmail = (email: string) => ({ format: 'email', email });
const opaque = (id: string) => ({ format: 'opaque', id });
const audits = (event: string) => stack.logs.filter((record) => record.event === event);

/** Another node on the same store, with `change` laid over the main provider and `more` over the config. */
async function otherNode(change, more = {}) {
  const providers = { main: { ...stack.settings.providers.main, ...change } };
  const config = { ...stack.settings, listen: '127.0.0.1:0', providers, ...more };
  const node = await startGateway(config, { store });
  onTestFinished(() => node.gateway.close());
  return node;
}

describe('subjects', () => {
  /** One user in two browsers, and their namesake at the partner. */
  let sessions: Awaited<ReturnType<typeof atMain>>[];
  async function reopen() {
    const alive = sessions ? await statuses(...sessions) : [];
    const open = (at: number) =>
      openSession(at < 2 ? stack : { ...stack, provider: partner }, {
        loginPath: `/bff/login?provider=${at < 2 ? 'main' : 'partner'}`,
        user: 'u59',
      });
    sessions = await Promise.all([0, 1, 2].map((at) => (alive[at] === 200 ? sessions[at] : open(at))));
    return sessions[0];
  }
  const complex = (parts) => ({ format: 'complex', ...parts });
  const aliases = (...identifiers) => ({ format: 'aliases', identifiers });
  const phone = { format: 'phone_number', phone_number: '+12065550100' };
  const [NONE, ONE, BOTH] = [
    [200, 200, 200],
    [401, 200, 200],
    [401, 401, 200],
  ];

  it.each([
    ['issuer and sub', byUser, BOTH],
    ['an email in another case', ({ user }) => byEmail(mailOf(user).toUpperCase()), BOTH],
    ['a session', ({ sid }) => opaque(sid), ONE],
    ['aliases', (one) => aliases(phone, byEmail('nobody@example.com'), byUser(one)), BOTH],
    ['a user and a session', (one) => complex({ user: byUser(one), session: opaque(one.sid) }), ONE],
    ['an email and a session', ({ user, sid }) => complex({ user: byEmail(mailOf(user)), session: opaque(sid) }), ONE],
    ["another user's name beside the session", ({ sid }) => complex({ user: opaque('x'), session: opaque(sid) }), NONE],
    ['another email beside the session', ({ sid }) => complex({ user: byEmail('x@y'), session: opaque(sid) }), NONE],
    ['a sub at another issuer', (one) => ({ ...byUser(one), iss: partner.issuer }), NONE],
    ['a user and a device', (one) => complex({ user: byUser(one), device: opaque('laptop') }), NONE],
    ['a user and an unreadable session', (one) => complex({ user: byUser(one), session: phone }), NONE],
    ['an unreadable user and a session', ({ sid }) => complex({ user: phone, session: opaque(sid) }), NONE],
    ['no part', () => complex({}), NONE],
    ['an empty sub', () => byUser({ user: '' }), NONE],
  ])('an event ends just the sessions that it names: %s', async (_name, subjectOf, expected) => {
    await send(REVOKED, subjectOf(await reopen()));
    expect(await statuses(...sessions)).toEqual(expected);
  });

  it('ignores an address that is not verified', async () => {
    await provider.updateUser('u58', { claims: { email_verified: false } });
    const session = await atMain({ user: 'u58' });
    await send(DISABLED, byEmail(mailOf('u58')));
    expect(await session.status()).toBe(200);
  });

  it.each(['old', 'new'])('finds a session whose address has changed by the %s one', async (which) => {
    const session = await atMain();
    const addresses = { old: mailOf(session.user), new: `moved-${session.user}@example.com` };
    await provider.updateUser(session.user, { email: addresses.new });
    expect(await session.status('/bff/refresh', { method: 'POST' })).toBeLessThan(300);
    await send(DISABLED, byEmail(addresses[which]));
    expect(await session.status()).toBe(401);
  });

  it('finds by email a session that was stored without signals', async () => {
    const old = await startStack({ provider: { users } });
    const session = await openSession(old);
    const signals = { audience: AUDIENCE, jwksUrl: old.provider.urlOf('jwks') };
    await old.gateway.close();
    const { logs } = await startGateway({ ...old.settings, providers: { main: { ...old.provider.config, signals } } });
    await pollUntil('the first review', () => logs.some(({ msg }) => msg.includes('stream of signals')));
    expect(await session.status()).toBe(200);
    await push(signEvent(old.provider, DISABLED, byEmail(mailOf(session.user))), old.port);
    expect(await session.status()).toBe(401);
  });

  it.each([
    ['narrower rules', { require: { roles: 'nobody' } }, {}],
    ['another key', {}, { session: { keys: [`another-${SESSION_KEY}`] } }],
  ])('ends a record that is dormant under %s', async (_name, change, more) => {
    const [session, bystander] = [await atMain(), await atMain()];
    const { port } = await otherNode(change, more);
    await push(sign(DISABLED, { ...byUser(bystander), iss: partner.issuer }), port);
    await push(sign(DISABLED, byEmail(mailOf(session.user))), port);
    expect(await statuses(session, bystander)).toEqual([401, 200]);
  });

  it("leaves another site's sessions alone", async () => {
    const session = await atMain();
    const { providers } = stack.settings;
    const sites = { other: { publicUrl: 'http://127.0.0.1:1', providers: { main: providers.main } } };
    const { port, logs } = await otherNode({}, { sites });
    expect(await push(sign(DISABLED, byUser(session)), port)).toEqual({ status: 202 });
    expect(logs.find(({ event }) => event === 'signal')).toMatchObject({ site: 'other', sessions: 0 });
    expect(await session.status()).toBe(200);
  });
});

describe('events', () => {
  it.each([
    [DISABLED, {}],
    ['risc/account-purged', {}],
    ['risc/credential-compromise', { credential_type: 'password' }],
    ['caep/credential-change', { change_type: 'update' }],
  ])('%s ends the session, and is audited', async (name, details) => {
    const session = await atMain();
    await send(name, byUser(session), { details });
    expect([await session.status(`/api/${session.user}`), arrivals(stack, `/${session.user}`)]).toEqual([401, []]);
    expect(audits('signal').at(-1)).toMatchObject({ type: eventType(name), outcome: 'ended', sessions: 1 });
    expect(audits('session_end').at(-1)).toMatchObject({ session: session.id, reason: 'signal' });
  });

  it('acknowledges and ignores a new credential and an unknown event', async () => {
    const session = await atMain();
    await send('caep/credential-change', byUser(session), { details: { change_type: 'create' } });
    await send('risc/account-enabled', byUser(session));
    expect([await session.status(), session.refreshes()]).toEqual([200, []]);
  });

  it.each([
    ['seconds', (time) => ({ details: { event_timestamp: Math.floor(time / 1000) } })],
    ['milliseconds', (time) => ({ details: { event_timestamp: time } })],
    ['iat', (time) => ({ claims: { iat: Math.floor(time / 1000) } })],
    ['an iat before event_timestamp', (time) => ({ claims: { iat: time / 1000 }, details: { event_timestamp: 9e9 } })],
  ])('spares a session that began over 5 s after the event, by %s', async (_name, timed) => {
    const before = Date.now();
    const session = await atMain();
    const after = Date.now();
    await send(DISABLED, byUser(session), timed(before - 5001));
    expect(await session.status()).toBe(200);
    await send(DISABLED, byUser(session), timed(after - 4000));
    expect(await session.status()).toBe(401);
  });

  it('acts once on an event that comes twice', async () => {
    const first = await atMain();
    const token = await sign(DISABLED, byUser(first));
    await push(token);
    const second = await atMain({ user: first.user });
    expect([await push(token), await statuses(first, second)]).toEqual([{ status: 202 }, [401, 200]]);
  });

  it('answers 503 while the store is down, and acts on the retry', async () => {
    const session = await atMain();
    const token = await sign(DISABLED, byUser(session));
    store.down = true;
    const { status } = await push(token).finally(() => Object.assign(store, { down: false }));
    expect([status, await session.status()]).toEqual([503, 200]);
    expect([await push(token), await session.status()]).toEqual([{ status: 202 }, 401]);
  });

  it("takes Okta's form, from the org in place of the authorization server", async () => {
    const session = await atMain();
    const org = 'https://org.okta.example';
    const { port } = await otherNode({ signals: { ...stack.settings.providers.main.signals, issuer: org } });
    const details = { subject: { user: { ...byUser(session), iss: org } }, event_timestamp: Date.now() };
    await push(sign(REVOKED, undefined, { details, claims: { iss: org } }), port);
    expect(await session.status()).toBe(401);
  });

  it.each([undefined, 'JWT'])("takes authentik's form, with the typ %s", async (typ) => {
    const session = await atMain();
    await send(REVOKED, { format: 'complex', user: byEmail(mailOf(session.user)) }, { header: { typ } });
    expect(await session.status()).toBe(401);
  });
});

describe('changed claims', () => {
  it('are fetched at the next call, once', async () => {
    const session = await atMain();
    await provider.updateUser(session.user, { roles: [] });
    expect(await session.status('/staff')).toBe(200);
    await send(CLAIMS, byUser(session), { details: { claims: { name: 'From the event' } } });
    expect([await session.status('/staff/late'), arrivals(stack, '/late')]).toEqual([403, []]);
    expect(claimIn(await session.call('/bff/user'), 'name')).not.toBe('From the event');
    expect(session.refreshes()).toHaveLength(1);
  });

  it('cut an open stream whose rule is no longer met, within 10 s', async () => {
    const session = await atMain({ change: (json) => Object.assign(json, { expires_in: 300 }) });
    stack.upstream.handler = (_request, response) =>
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: 1\n\n');
    const found = vi.spyOn(store, 'get');
    onTestFinished(() => {
      stack.upstream.handler = undefined;
      found.mockRestore();
      vi.useRealTimers();
    });
    const headers = { cookie: session.cookie, 'x-csrf': '1' };
    const call = clientOf('HTTP/1.1', stack.port, { headers }).open('/staff/events');
    expect((await call.head).status).toBe(200);
    const reads = () => found.mock.calls.filter(([key]) => key.endsWith(session.id)).length;
    await pollUntil('the first look at the open stream', () => reads() > 1);
    await provider.updateUser(session.user, { roles: [] });
    await send(CLAIMS, byUser(session));
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 10_000, shouldAdvanceTime: true });
    expect([(await replyTo(call)).whole, session.refreshes().length]).toEqual([false, 1]);
  });

  it('have their whole grace while the provider is down', async () => {
    const session = await atMain({ change: (json) => Object.assign(json, { expires_in: 300 }) });
    await send(CLAIMS, byUser(session));
    onTestFinished(provider.fail('token', { status: 503 }));
    expect([await session.status('/staff'), session.refreshes().length]).toEqual([200, 1]);
    const { port: via } = await otherNode({ claimsGrace: '1ms' });
    expect(await session.status('/staff', { via })).toBe(503);
  });

  it('are not covered by a refresh that was already under way', async () => {
    const session = await atMain();
    const asked = provider.callsTo('userinfo').length;
    const lift = provider.fail('userinfo', { stall: true, after: true, times: 1 });
    const refreshing = session.status('/bff/refresh', { method: 'POST' });
    await pollUntil('the old claims', () => provider.callsTo('userinfo')[asked].response);
    await provider.updateUser(session.user, { roles: [] });
    const { get } = store;
    onTestFinished(() => void Object.assign(store, { get }));
    // The event has found the session once it has read it.
    store.get = (key) => {
      if (key === `s:${session.id}`) setImmediate(lift);
      return get(key);
    };
    await Promise.all([send(CLAIMS, byUser(session)), refreshing]);
    expect(await session.status('/staff')).toBe(403);
  });
});

describe('what is no event', () => {
  let session: Awaited<ReturnType<typeof atMain>>;
  beforeAll(async () => {
    session = await atMain();
  });
  const altered = (claims, header = {}) => sign(DISABLED, byUser(session), { claims, header });
  const untyped = { typ: undefined };
  const logoutEvents = { 'http://schemas.openid.net/event/backchannel-logout': {}, [eventType(DISABLED)]: {} };
  const forged = () =>
    signEvent(partner, DISABLED, byUser(session), { claims: { iss: provider.issuer, aud: CLIENT_ID } });

  it.each([
    ['an empty body', () => '', 'invalid_request'],
    ['another issuer', () => altered({ iss: 'https://other.example' }), 'invalid_issuer'],
    ["another provider's audience", () => altered({ aud: AUDIENCE }), 'invalid_audience'],
    ["another provider's key", forged, 'invalid_key'],
    ['no signature', async () => new UnsecuredJWT(decodeJwt(await altered({}))).encode(), 'invalid_key'],
    ['no jti', () => altered({ jti: undefined }), 'invalid_request'],
    ['an iat in the future', () => altered({ iat: Date.now() / 1000 + 120 }), 'invalid_request'],
    ['an ID token', () => session.tokens.id_token, 'invalid_request'],
    ['an ID token with an events claim', () => altered(decodeJwt(session.tokens.id_token), untyped), 'invalid_request'],
    ['an access token', () => altered({}, { typ: 'at+jwt' }), 'invalid_request'],
    ['an untyped access token or assertion', () => altered({ exp: 9e9 }, untyped), 'invalid_request'],
    ['a logout token', () => provider.logoutToken({ sub: session.user }), 'invalid_request'],
    ['an untyped logout token', () => altered({ sid: session.sid, events: logoutEvents }, untyped), 'invalid_request'],
  ])('%s gets 400 and ends nothing', async (_name, tokenOf, err) => {
    const reply = await push(tokenOf());
    expect([reply, await session.status()]).toEqual([{ status: 400, err, description: expect.any(String) }, 200]);
    expect(audits('signal_refused').at(-1).reason).toBe(reply.description);
  });

  it.each(['secevent+jwt', undefined])('an event of the typ %s passes for no other token', async (typ) => {
    const dressed = (claims) => altered({ sub: session.user, sid: session.sid, exp: 9e9, ...claims }, { typ });
    expect((await postLogoutToken(stack.port, await dressed({}))).status).toBe(400);
    const asBearer = async (token) => {
      const headers = { authorization: `Bearer ${await token}` };
      return (await fetch(`http://127.0.0.1:${stack.port}/machine`, { headers })).status;
    };
    expect([await asBearer(dressed({})), await asBearer(provider.accessToken({ aud: CLIENT_ID }))]).toEqual([401, 200]);
    const asIdToken = async (json) => void Object.assign(json, { id_token: await dressed(decodeJwt(json.id_token)) });
    provider.rewrite('token', asIdToken, { times: 1 });
    await expect(atMain()).rejects.toThrow('No session');
    expect(await session.status()).toBe(200);
  });

  it('malformed events get 202 or 400, and end nothing', async () => {
    const junk = fc.oneof(fc.constantFrom(undefined, null, '', 0, true, [], {}, '__proto__'), fc.jsonValue());
    const { subject } = fc.letrec((tie) => ({
      part: fc.oneof({ maxDepth: 3 }, junk, tie('subject')),
      subject: fc.record(
        {
          format: fc.constantFrom('iss_sub', 'email', 'opaque', 'aliases', 'complex', null, 7),
          ...{ iss: fc.constant(provider.issuer), sub: junk, email: junk, id: junk },
          ...{ user: tie('part'), session: tie('part'), identifiers: fc.array(tie('part'), { maxLength: 2 }) },
        },
        { requiredKeys: [] },
      ),
    }));
    const spoiled = fc.dictionary(fc.constantFrom('iss', 'aud', 'iat', 'jti', 'events', 'sub_id'), junk, {
      maxKeys: 1,
    });
    const details = fc.oneof(fc.record({ subject, event_timestamp: junk, change_type: junk, state: junk }), junk);
    const names = fc.constantFrom(REVOKED, DISABLED, CLAIMS, 'ssf/verification');
    const seen = new Set();
    for (const [name, sub, detail, claims] of fc.sample(fc.tuple(names, subject, details, spoiled), {
      seed: 8935,
      numRuns: 200,
    })) {
      const token = await sign(name, sub, { details: detail, claims });
      seen.add((await push(token)).status);
    }
    const whole = await altered({});
    for (const at of fc.sample(fc.nat(whole.length - 2), { seed: 8935, numRuns: 20 })) {
      expect((await push(whole.slice(0, at) + whole.slice(at + 1))).status).toBe(400);
    }
    expect([[...seen].sort(), await session.status(), session.refreshes()]).toEqual([[202, 400], 200, []]);
    expect(provider.leaksIn(JSON.stringify(stack.logs))).toEqual([]);
  });
});
