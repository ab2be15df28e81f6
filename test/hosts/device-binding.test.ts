// The protocol, with a device that the test plays. Real Chromium is in test/interop/device-binding.test.ts.
import { once } from 'node:events';
import fc from 'fast-check';
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { WebSocket } from 'ws';
import { SESSION_KEY, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { clientOf } from '../support/wire.js';
import { HOSTS, startCompany } from './fixtures.js';

const [PORTAL, WIKI] = HOSTS;
const company = await startCompany(
  async () => ({
    forwardAuth: { listen: await freePort() },
    session: { keys: [SESSION_KEY], deviceBinding: true },
  }),
  { provider: { allowPasswordGrant: true }, settings: { allowInsecurePasswordGrant: true } },
);
const SHORT = /(__Host-coatcheck_device_[\w-]+)=[^;]+/;
const { at, gateway, upstream, logs, settings } = company;
const pass = (seconds: number) =>
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + seconds * 1000 });
afterEach(async () => {
  vi.useRealTimers();
  gateway.reload(settings);
  await gateway.endSessions({ sub: 'alice' });
  upstream.reset();
});

async function newKey(alg = 'ES256') {
  const { privateKey, publicKey } = await generateKeyPair(alg);
  const jwk = await exportJWK(publicKey);
  return (claims, header = {}) =>
    new SignJWT(claims).setProtectedHeader({ alg, typ: 'dbsc+jwt', jwk, ...header }).sign(privateKey);
}

/** Visits a host, and gives the steps that a browser with the feature would then take. */
async function deviceAt(host = PORTAL, { browser = company.visitor(), alg = 'ES256', page = undefined } = {}) {
  const { hops } = page ?? (await browser.answerProvider(await browser.navigate(at(host, '/'))));
  const offer = hops.find(({ url, headers }) => url.includes(host) && headers['secure-session-registration']).headers[
    'secure-session-registration'
  ];
  const { path, challenge, authorization } = Object.fromEntries(
    [...offer.matchAll(/(\w+)="([^"]*)"/g)].map(([, name, value]) => [name, value]),
  );
  const sign = await newKey(alg);
  const post = (to, headers) =>
    browser.call(at(host, to), { method: 'POST', headers: { cookie: undefined, 'x-csrf': undefined, ...headers } });
  const device = {
    ...{ browser, sign, claims: { jti: challenge, authorization }, id: '' },
    async register(proof = sign(device.claims)) {
      const reply = await post(path, { 'secure-session-response': await proof });
      if (reply.status === 200) device.id = reply.json().session_identifier;
      return reply;
    },
    answer: async (proof?) =>
      post('/bff/device/refresh', { 'sec-secure-session-id': device.id, 'secure-session-response': await proof }),
    challenge: async () => (await device.answer()).headers['secure-session-challenge'].split('"')[1],
    renew: async () => device.answer(sign({ jti: await device.challenge() })),
    status: async (headers?) => (await browser.call(at(host, '/api/x'), { headers })).status,
    cookie: () => browser.cookieHeader(at(host)),
  };
  upstream.reset();
  return device;
}

async function boundDevice(options?) {
  const device = await deviceAt(PORTAL, options);
  expect((await device.register()).status).toBe(200);
  return device;
}
const isBound = async () =>
  (await gateway.listSessions({ sub: 'alice' })).sessions.map(({ deviceBound = false }) => deviceBound);
const refusals = () => logs.filter(({ event }) => event === 'device_proof_refused').length;

it.each(['ES256', 'RS256'])(
  'a copy of all cookies dies with the short one, which only the %s key renews',
  async (alg) => {
    const device = await boundDevice({ alg });
    const copy = { cookie: device.cookie() };
    expect([await device.status(copy), await isBound()]).toEqual([200, [true]]);
    pass(603);
    upstream.reset();
    expect([await device.status({ ...copy, 'secure-session-skipped': 'quota_exceeded' }), upstream.requests]).toEqual([
      401,
      [],
    ]);
    const { credentials } = (await device.renew()).json();
    expect(credentials).toEqual([
      { type: 'cookie', name: SHORT.exec(copy.cookie)[1], attributes: 'Path=/; HttpOnly; Secure; SameSite=Strict' },
    ]);
    expect([await device.status(), await device.status(copy)]).toEqual([200, 401]);
  },
);

it('holds for endpoints, WebSockets and forward-auth', async () => {
  const device = await boundDevice();
  const whole = device.cookie();
  const bare = whole.replace(SHORT, 'a=b');
  const judge = clientOf('HTTP/1.1', company.forwardAuthPort, {
    headers: { 'x-csrf': '1', 'x-forwarded-method': 'GET', 'x-forwarded-host': PORTAL, 'x-forwarded-uri': '/api' },
  });
  async function statuses(cookie) {
    const socket = new WebSocket(`wss://127.0.0.1:${company.port}/api`, {
      origin: at(PORTAL),
      ca: company.ca.cert,
      servername: PORTAL,
      headers: { cookie, host: PORTAL },
    });
    const opened = await once(socket, 'open').then(
      () => socket.close() ?? 200,
      ({ message }) => Number(message.slice(-3)),
    );
    const user = await device.browser.call(at(PORTAL, '/bff/user'), { headers: { cookie } });
    return [opened, user.status, (await judge.send('/bff/auth', { headers: { cookie } })).status];
  }
  expect([await statuses(bare), upstream.requests]).toEqual([[401, 401, 401], []]);
  expect(await statuses(whole)).toEqual([200, 200, 200]);
});

it("takes no other session's short cookie", async () => {
  const [victim, thief] = [await boundDevice(), await boundDevice()];
  const [, value] = SHORT.exec(thief.cookie())[0].split('=');
  expect([
    await thief.status(),
    await victim.status({ cookie: victim.cookie().replace(SHORT, `$1=${value}`) }),
  ]).toEqual([200, 401]);
});

it('leaves a browser without the feature as it was, and offers nothing on plain http', async () => {
  const device = await deviceAt();
  pass(700);
  expect([await device.status(), await isBound()]).toEqual([200, [false]]);
  const plain = await (await startStack({ config: { session: { deviceBinding: true } } })).signIn();
  expect(plain.seen()).not.toMatch(/secure-session|_device_/);
});

it('lets an owner whose key is gone sign in again, or sign out', async () => {
  const { browser, status } = await boundDevice();
  pass(603);
  expect([await status(), await isBound()]).toEqual([401, [true]]);
  expect((await browser.navigate(at(PORTAL, '/page'), { from: 'https://elsewhere.example/' })).json().url).toBe(
    '/page',
  );
  expect(await isBound()).toEqual([false]);

  const other = await boundDevice();
  pass(603);
  const { next } = await other.browser.navigate(at(PORTAL, '/bff/logout'), { from: at(PORTAL, '/'), follow: false });
  expect([next.includes('id_token_hint'), await isBound()]).toEqual([false, [false]]);
  expect((await other.answer()).json()).toEqual({ session_identifier: other.id, continue: false });
});

it('is not disturbed by the registration of a session whose cookie the browser has lost', async () => {
  const lost = await boundDevice();
  const { browser } = lost;
  // As after a restart of the browser, which keeps its keys. The sign-in cannot see the old session, and so leaves it.
  const { next } = await browser.navigate(at(PORTAL, '/bff/login'), { follow: false, headers: { cookie: undefined } });
  const current = await boundDevice({ browser, page: await browser.navigate(next, { from: company.provider.issuer }) });
  expect([await isBound(), (await lost.renew()).status, await current.status()]).toEqual([[true, true], 200, 200]);
});

it("keeps a session on a link from another site that brings only another session's short cookie", async () => {
  gateway.reload({ ...settings, session: { ...settings.session, sameSite: 'lax' } });
  const [device, other] = [await boundDevice(), await boundDevice()];
  const cookie = device.cookie().replace(SHORT, SHORT.exec(other.cookie())[0]);
  const options = { from: 'https://elsewhere.example/', follow: false, headers: { cookie } };
  expect((await device.browser.navigate(at(PORTAL, '/page'), options)).next).toBe(at(PORTAL, '/page'));
});

it('lets no run of sign-ins pile up short cookies', async () => {
  const { browser, cookie } = await deviceAt();
  for (let count = 0; count < 12; count++) await browser.navigate(at(PORTAL, '/bff/login'));
  expect(cookie().match(/_device_/g)).toHaveLength(9);
});

it('renews across a key rotation', async () => {
  const device = await boundDevice();
  gateway.reload({
    ...settings,
    session: { ...settings.session, keys: ['a-newer-session-key-for-tests-0123456789', SESSION_KEY] },
  });
  expect([await device.status(), (await device.renew()).status, await device.status()]).toEqual([200, 200, 200]);
});

it('keeps its cookie and headers from upstreams, and theirs from the browser', async () => {
  const device = await boundDevice();
  const theirs = {
    'secure-session-registration': '(ES256)',
    'secure-session-challenge': '"a"',
    'set-cookie': '__Host-coatcheck_device_main=x',
  };
  upstream.handler = (_request, response, echo) => echo(response.setHeaders(new Map(Object.entries(theirs))));
  const reply = await device.browser.call(at(PORTAL, '/api/x'), {
    headers: { 'secure-session-skipped': 'x', 'sec-secure-session-id': 'x' },
  });
  expect([reply.status, /secure-session|coatcheck_device/.test(reply.text + JSON.stringify(reply.headers))]).toEqual([
    200,
    false,
  ]);
});

describe('a registration', () => {
  it('happens once, and only soon after the sign-in', async () => {
    const device = await boundDevice();
    expect((await device.register((await newKey())(device.claims))).status).toBe(400);
    const late = await deviceAt();
    pass(61);
    expect([(await late.register()).status, (await isBound()).sort()]).toEqual([400, [false, true]]);
  });

  it.each([
    ['another challenge', ({ sign, claims }) => sign({ ...claims, jti: 'other' })],
    ['no authorization', ({ sign, claims }) => sign({ jti: claims.jti })],
    ['another type', ({ sign, claims }) => sign(claims, { typ: 'JWT' })],
    [
      "another key's jwk",
      async ({ sign, claims }) => sign(claims, { jwk: await exportJWK((await generateKeyPair('ES256')).publicKey) }),
    ],
    ['no signature', ({ claims }) => new UnsecuredJWT(claims).encode()],
  ])('is refused and audited with %s', async (_name, proofOf) => {
    const device = await deviceAt();
    const before = refusals();
    expect([(await device.register(proofOf(device))).status, await isBound(), refusals()]).toEqual([
      400,
      [false],
      before + 1,
    ]);
  });
});

describe('a renewal', () => {
  async function expectNewChallenge(reply) {
    const { status, headers } = await reply;
    expect([status, headers['set-cookie'], headers['secure-session-challenge']]).toEqual([
      403,
      undefined,
      expect.stringContaining(';id="'),
    ]);
  }

  it("refuses another key, a used or old challenge, and another registration's", async () => {
    const [device, other] = [await boundDevice(), await boundDevice()];
    const before = refusals();
    await expectNewChallenge(device.answer(other.sign({ jti: await device.challenge() })));
    expect(refusals()).toBe(before + 1);
    await expectNewChallenge(device.answer(device.sign({ jti: await other.challenge() })));
    const [used, old] = [
      await device.sign({ jti: await device.challenge() }),
      await device.sign({ jti: await device.challenge() }),
    ];
    expect((await device.answer(`"${used}"`)).status).toBe(200);
    await expectNewChallenge(device.answer(used));
    pass(61);
    await expectNewChallenge(device.answer(old));
  });

  it('gives no cookie for any damaged proof or identifier', async () => {
    const [device, unbound] = [await boundDevice(), await deviceAt()];
    const [proof, registration, { id }] = [
      await device.sign({ jti: await device.challenge() }),
      await unbound.sign(unbound.claims),
      device,
    ];
    const damage = fc.tuple(fc.nat(), fc.integer({ min: 1, max: 9 }), fc.stringMatching(/^[!-~]{0,9}$/));
    const property = fc.asyncProperty(damage, async ([place, length, text]) => {
      // The last character of a signature has bits to spare.
      const damaged = (whole) =>
        `${whole.slice(0, place % (whole.length - 12))}${text}!${whole.slice((place % (whole.length - 12)) + length)}`;
      await expectNewChallenge(device.answer(damaged(proof)));
      device.id = damaged(id);
      expect([(await device.answer(proof)).status, (await unbound.register(damaged(registration))).status]).toEqual([
        400, 400,
      ]);
      device.id = id;
    });
    await fc.assert(property, { seed: 15, numRuns: 100 });
    expect([(await device.answer(proof)).status, (await unbound.register(registration)).status]).toEqual([200, 200]);
  });
});

describe('on a further host', () => {
  const isCheck = ({ searchParams }: URL) => searchParams.has('check');

  it('the owner proves the key, and then binds that host too', async () => {
    const portal = await boundDevice();
    const waiting = await portal.browser.navigate(at(WIKI, '/'), { stopAt: isCheck });
    pass(1);
    await portal.renew();
    const wiki = await deviceAt(WIKI, { browser: portal.browser, page: await waiting.resume() });
    expect([await wiki.status(), (await wiki.register()).status]).toEqual([200, 200]);
    const copy = { cookie: wiki.cookie() };
    pass(603);
    expect([await wiki.status(copy), (await wiki.renew()).status, await wiki.status(), await isBound()]).toEqual([
      401,
      200,
      200,
      [true],
    ]);
    portal.id = wiki.id;
    expect((await portal.answer()).status).toBe(400);
  });

  it('a thief whose copy is still good gets no ticket, and so no key of their own', async () => {
    const cookie = (await boundDevice()).cookie();
    const thief = company.visitor();
    let url = (await thief.navigate(at(WIKI, '/bff/login'), { follow: false })).next;
    pass(1);
    while (url.includes(PORTAL)) url = (await thief.navigate(url, { follow: false, headers: { cookie } })).next;
    expect(url).toContain(company.provider.issuer);
  });

  it("a thief cannot use the check in the owner's history for a hand-over of their own", async () => {
    const browser = company.visitor();
    const page = await browser.answerProvider(await browser.navigate(at(WIKI, '/')));
    const portal = await boundDevice({ browser, page });
    const check = page.hops
      .map(({ url }) => new URL(url))
      .find(isCheck)
      .searchParams.get('check');
    const thief = company.visitor();
    const { next } = await thief.navigate(at(WIKI, '/bff/login'), { follow: false });
    const url = `${new URL(next).searchParams.get('returnUrl')}&check=${check}`;
    const reply = await thief.navigate(url, { follow: false, headers: { cookie: portal.cookie() } });
    expect(reply.next).toContain(at(PORTAL, '/bff/login?'));
  });

  it('a sign-in with a password is bound there', async () => {
    const browser = company.visitor();
    const form = { username: 'alice', password: 'alice' };
    const page = await browser.navigate(at(WIKI, '/bff/password-login'), { form, from: at(WIKI, '/') });
    const wiki = await deviceAt(WIKI, { browser, page });
    expect((await wiki.register()).status).toBe(200);
    const copy = { cookie: wiki.cookie() };
    pass(603);
    expect([await wiki.status(copy), (await wiki.renew()).status, await wiki.status()]).toEqual([401, 200, 200]);
  });

  it('a key cannot bind a session that the main host has not bound, and so lock its owner out', async () => {
    const portal = await deviceAt();
    expect([(await (await deviceAt(WIKI, { browser: portal.browser })).register()).status, await isBound()]).toEqual([
      200,
      [false],
    ]);
  });
});
