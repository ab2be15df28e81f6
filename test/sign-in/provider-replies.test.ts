import { Readable } from 'node:stream';
import { CompactSign, decodeJwt, decodeProtectedHeader, importJWK, SignJWT, UnsecuredJWT } from 'jose';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createSigningKey } from '../../src/dev/provider/keys.js';
import { claimIn, startGateway, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { CLIENT_ID, CLIENT_SECRET } from '../support/provider.js';
import { codeRedemptions, linksOf, reset, subOf, textOf } from './checks.js';

const [ownKey, strangersKey] = await Promise.all([createSigningKey(), createSigningKey()]);
/** While it is set, `answer(response, honestBody)` writes the reply of that endpoint. */
let hostile: { url: string; answer } | undefined;

const stack = await startStack({
  provider: {
    signingKeys: [ownKey],
    extend: (oidc) =>
      oidc.use(async (ctx, next) => {
        await next();
        if (ctx.href !== hostile?.url) return;
        ctx.respond = false;
        ctx.res.removeHeader('content-length');
        await hostile.answer(ctx.res, JSON.parse(JSON.stringify(ctx.body ?? {})));
      }),
  },
});
const { url, provider, upstream, logs, visitor, signIn } = stack;
beforeEach(() => {
  reset(stack);
  hostile = undefined;
});

const now = () => Math.floor(Date.now() / 1000);
const DEEP = `${'['.repeat(20_000)}${']'.repeat(20_000)}`;
/** Neither `String` nor `Number` can convert it. */
const UNCONVERTIBLE = { toString: 1, valueOf: 1 };
const withDeep = (json, name = 'deep') => `${JSON.stringify(json).slice(0, -1)},"${name}":${DEEP}}`;
const nested = (depth: number) => JSON.parse(`${'['.repeat(depth)}${']'.repeat(depth)}`);

async function signText(text: string, key = ownKey, header = {}) {
  return new CompactSign(Buffer.from(text))
    .setProtectedHeader({ alg: 'RS256', kid: ownKey.kid, ...header })
    .sign(await importJWK(key, 'RS256'));
}

const forgeIdToken = (forge) =>
  provider.rewrite('token', async (json) => ({ ...json, id_token: await forge(decodeJwt(json.id_token), json) }));
const changed = (changes, header?) => (claims) => signText(JSON.stringify({ ...claims, ...changes }), ownKey, header);

async function expectNoSession(status: number, words: string) {
  const browser = visitor();
  const page = await browser.signIn(url);
  expect([page.status, textOf(page)]).toEqual([status, expect.stringContaining(words)]);
  expect(linksOf(page)['Sign in']).toContain('/bff/login');
  expect([(await browser.call(`${url}/api/x`)).status, upstream.requests]).toEqual([401, []]);
  expect(provider.leaksIn(page.text + JSON.stringify(logs))).toEqual([]);
}

describe('an ID token', () => {
  const withSecret = (secret: string) => (claims) =>
    new SignJWT(claims).setProtectedHeader({ alg: 'HS256', kid: ownKey.kid }).sign(Buffer.from(secret));
  const { d, p, q, dp, dq, qi, ...strangersPublicKey } = strangersKey;

  it.each([
    ['is missing', () => undefined, 'is missing'],
    ['is no JWT', () => 'a.b.c', 'not a well-formed JWT'],
    ['is signed by a stranger', (claims) => signText(JSON.stringify(claims), strangersKey), 'wrong signature'],
    [
      'brings its own key',
      (claims) => signText(JSON.stringify(claims), strangersKey, { kid: 'mine', jwk: strangersPublicKey }),
      'unknown key',
    ],
    [
      'was changed after signing',
      (claims, { id_token }) =>
        id_token.replace(/\..*\./, `.${Buffer.from(JSON.stringify({ ...claims, sub: 'bob' })).toString('base64url')}.`),
      'wrong signature',
    ],
    ['has alg none', (claims) => new UnsecuredJWT(claims).encode(), 'algorithm'],
    ['has HS256 with the client secret', withSecret(CLIENT_SECRET), 'algorithm'],
    ['has HS256 with the public key', withSecret(ownKey.n), 'algorithm'],
    ['names another issuer', changed({ iss: `${provider.issuer}/` }), 'another issuer'],
    ['names no issuer', changed({ iss: undefined }), 'no iss'],
    ['is for another audience', changed({ aud: 'other' }), 'wrong aud'],
    ['has no audience', changed({ aud: undefined }), 'no aud'],
    ['has a second audience and no azp', changed({ aud: [CLIENT_ID, 'other'] }), 'another client'],
    ['has another azp', changed({ azp: 'other' }), 'another client'],
    ['expired 65 s ago', (claims) => changed({ exp: now() - 65 })(claims), 'has expired'],
    ['has no exp', changed({ exp: undefined }), 'no exp'],
    ['has a text for exp', changed({ exp: '9999999999' }), 'wrong exp'],
    ['is valid only in 80 s', (claims) => changed({ nbf: now() + 80 })(claims), 'is not valid yet'],
    ['has no iat', changed({ iat: undefined }), 'no iat'],
    ['has another nonce', changed({ nonce: 'other' }), 'wrong nonce'],
    ['has no nonce', changed({ nonce: undefined }), 'wrong nonce'],
    ['has no sub', changed({ sub: undefined }), 'no sub'],
    ['has an empty sub', changed({ sub: '' }), 'wrong sub'],
    ['has a number for sub', changed({ sub: 7 }), 'wrong sub'],
    ['is an access token', changed({}, { typ: 'at+jwt' }), 'another kind'],
    ['is a logout token', changed({ events: {} }), 'another kind'],
    ['has an object for typ', changed({}, { typ: UNCONVERTIBLE }), 'another kind'],
    ['nests 33 deep', changed({ deep: nested(32) }), 'nested'],
    ['nests 20,000 deep', (claims) => signText(withDeep(claims)), 'nested'],
  ])('that %s gives no session, and a page that says why', async (_name, forge, words) => {
    forgeIdToken(forge);
    await expectNoSession(400, words);
  });

  const shifted = (seconds: number) => (claims) =>
    changed({ iat: now() + seconds, nbf: now() + seconds, auth_time: now() + seconds, exp: now() + seconds + 10 })(
      claims,
    );

  it.each([
    ['comes from a clock 20 s ahead', shifted(20)],
    ['comes from a clock 20 s behind', shifted(-20)],
    ['comes from a clock 55 s ahead', shifted(55)],
    ['expired 45 s ago', shifted(-55)],
    ['has a second audience and our azp', changed({ aud: [CLIENT_ID, 'other'], azp: CLIENT_ID })],
    ['names no key', changed({}, { kid: undefined })],
    ['nests 32 deep', changed({ deep: nested(31) })],
  ])('that %s is accepted', async (_name, forge) => {
    forgeIdToken(forge);
    expect(await subOf(await signIn(), url)).toBe('alice');
  });

  it('needs to say no more of the user than iss and sub: no email, no name, no sid', async () => {
    forgeIdToken(({ iss, sub, aud, exp, iat, nonce }) => changed({})({ iss, sub, aud, exp, iat, nonce }));
    provider.rewrite('userinfo', ({ sub }) => ({ sub }));
    const browser = await signIn({ user: 'carol' });
    const reply = await browser.call(`${url}/bff/user`);
    expect(reply.json().filter(({ type }) => !type.startsWith('bff:'))).toEqual([{ type: 'sub', value: 'carol' }]);
    await browser.navigate(url + claimIn(reply, 'bff:logout_url'), { from: 'http://localhost:1/' });
    expect(await subOf(browser, url)).toBeUndefined();
  });
});

describe('userinfo', () => {
  const answerSigned = (sign) => {
    const answer = async (response, json) =>
      response.writeHead(200, { 'content-type': 'application/jwt; charset=utf-8' }).end(await sign(json));
    hostile = { url: provider.urlOf('userinfo'), answer };
  };

  it('that comes late does not make the access token seem younger than it is', async () => {
    onTestFinished(() => void vi.useRealTimers());
    const issued = [];
    provider.rewrite('token', (json) => issued.push(json.access_token) && { ...json, expires_in: 20 });
    provider.rewrite('userinfo', (json) => {
      if (issued.length === 1) vi.setSystemTime(Date.now() + 21_000);
      return json;
    });
    await (await signIn()).call(`${url}/api/items`);
    expect([issued.length, upstream.requests.at(-1).headers.authorization]).toEqual([2, `Bearer ${issued[1]}`]);
  });

  it('cannot say how the user authenticated', async () => {
    provider.rewrite('userinfo', (json) => ({ ...json, acr: 'mfa', nickname: 'Al' }));
    const reply = await (await signIn()).call(`${url}/bff/user`);
    expect([claimIn(reply, 'acr'), claimIn(reply, 'nickname')]).toEqual(['pwd', 'Al']);
  });

  it.each([
    ['bob', 400, 'another user'],
    [undefined, 503, 'provider'],
    [['alice'], 503, 'provider'],
  ])('with the sub %j gives no session', async (sub, status, words) => {
    provider.rewrite('userinfo', (json) => ({ ...json, sub }));
    await expectNoSession(status, words);
  });

  it.each([401, 403, 404])('that answers %i is left out', async (status) => {
    provider.fail('userinfo', { status });
    expect(await subOf(await signIn(), url)).toBe('alice');
  });

  it('is read when it is signed', async () => {
    answerSigned(changed({ iss: provider.issuer, aud: CLIENT_ID, nickname: 'Al' }));
    expect(claimIn(await (await signIn()).call(`${url}/bff/user`), 'nickname')).toBe('Al');
  });

  it.each([
    ['by a stranger', (json) => signText(JSON.stringify(json), strangersKey)],
    ['with alg none', (json) => new UnsecuredJWT(json).encode()],
    ['for another client', changed({ aud: 'other' })],
    ['in another issuer’s name', changed({ iss: 'https://other.example' })],
    ['and nests 20,000 deep', (json) => signText(withDeep(json))],
  ])('that is signed %s gives no session', async (_name, sign) => {
    answerSigned(sign);
    await expectNoSession(503, 'provider');
  });
});

describe('a token response', () => {
  it.each([
    [{ scope: ['openid', 'email'], refresh_token: null }],
    [{ expires_in: '300', token_type: 'BEARER' }],
    [{ expires_in: undefined, token_type: undefined }],
    [{ expires_in: UNCONVERTIBLE, scope: UNCONVERTIBLE, refresh_token: UNCONVERTIBLE }],
    [
      {
        expires_in: undefined,
        access_token: `e30.${Buffer.from(JSON.stringify({ exp: UNCONVERTIBLE })).toString('base64url')}.x`,
      },
    ],
  ])('with %j will do', async (changes) => {
    provider.rewrite('token', (json) => ({ ...json, ...changes }));
    expect((await (await signIn()).call(`${url}/api/x`)).status).toBe(200);
  });

  it.each([
    [{ access_token: undefined }],
    [{ access_token: 'line\r\nbreak' }],
    [{ access_token: 7 }],
    [{ token_type: 'mac' }],
  ])('with %j gives no session', async (changes) => {
    provider.rewrite('token', (json) => ({ ...json, ...changes }));
    await expectNoSession(502, 'answer cannot be used');
    expect(JSON.stringify(logs)).toMatch(new RegExp(`reply has \\w+ ${Object.keys(changes)}`));
  });

  it('that refuses the client names the error, and repeats no secret that the provider quotes', async () => {
    provider.fail('token', {
      status: 401,
      body: { error: 'invalid_client', error_description: `bad ${CLIENT_SECRET}` },
    });
    await expectNoSession(502, 'invalid_client');
  });
});

const JSON_TYPE = { 'content-type': 'application/json' };
const padded = (bytes: number) => (response, json) =>
  response.writeHead(response.statusCode, JSON_TYPE).end(JSON.stringify(json).padEnd(bytes));

function* endless() {
  for (;;) yield ' '.repeat(65_536);
}

const HOSTILE_ANSWERS = {
  'one byte over 1 MiB': padded(2 ** 20 + 1),
  'without end': (response) => Readable.from(endless()).pipe(response),
  'cut off': (response) => response.writeHead(200, { 'content-length': 999 }).write('{"a":', () => response.destroy()),
  'an HTML page': (response) => response.writeHead(200, { 'content-type': 'text/html' }).end('<h1>Maintenance</h1>'),
  'a proxy’s error page': (response) => response.writeHead(502, { 'content-type': 'text/html' }).end('<h1>No</h1>'),
  'a JSON array': (response) => response.end('[]'),
  'JSON null': (response) => response.end('null'),
  empty: (response) => response.end(),
  'nested 20,000 deep': (response, json) => response.end(withDeep(json)),
  'a redirect': (response) => response.writeHead(307, { location: `${upstream.url}/moved` }).end(),
  'status 999': (response) => response.writeHead(999).end('{}'),
  'a trickle': (response) => response.write(' '),
};

/** A gateway that has fetched nothing yet. */
async function startFresh(settings = {}) {
  const port = await freePort();
  const providers = { main: { ...provider.config, ...settings } };
  const running = await startGateway({ ...stack.settings, listen: `127.0.0.1:${port}`, session: {}, providers });
  return { ...running, browser: visitor().route(url, port) };
}

describe.each(['discovery', 'par', 'jwks', 'token', 'userinfo'])('a reply of the %s endpoint', (endpoint) => {
  it.each(Object.keys(HOSTILE_ANSWERS))('that is %s gives 503 and no session', async (name) => {
    hostile = { url: provider.urlOf(endpoint), answer: HOSTILE_ANSWERS[name] };
    const isSlow = name === 'a trickle';
    const needsOwn = isSlow || endpoint === 'discovery' || endpoint === 'jwks';
    const gateway = needsOwn ? await startFresh(isSlow ? { timeout: '300ms' } : {}) : { logs, browser: visitor() };
    const page = await gateway.browser.signIn(url);
    expect([page.status, page.headers['retry-after']]).toEqual([503, '2']);
    expect([await subOf(gateway.browser, url), upstream.requests]).toEqual([undefined, []]);
    await expect.poll(() => gateway.logs).toContainEqual(expect.objectContaining({ code: 'provider_unavailable' }));
    expect(provider.leaksIn(page.text + JSON.stringify(gateway.logs))).toEqual([]);
  });

  it('of exactly 1 MiB is read', async () => {
    hostile = { url: provider.urlOf(endpoint), answer: padded(2 ** 20) };
    const { browser } = await startFresh();
    await browser.signIn(url);
    expect(await subOf(browser, url)).toBe('alice');
  });
});

describe('a hostile reply', () => {
  const quick = Object.keys(HOSTILE_ANSWERS).filter((name) => name !== 'a trickle');

  it.each(quick)('that is %s ends no session at a refresh, and stops no logout at revocation', async (name) => {
    const browser = await signIn();
    hostile = { url: provider.urlOf('token'), answer: HOSTILE_ANSWERS[name] };
    expect((await browser.call(`${url}/bff/refresh`, { method: 'POST' })).status).toBe(503);
    expect(await subOf(browser, url)).toBe('alice');
    hostile = { ...hostile, url: provider.urlOf('revocation') };
    await browser.call(`${url}/bff/logout`);
    await expect.poll(() => provider.callsTo('revocation')[0]?.status).toBeDefined();
    expect([await subOf(browser, url), upstream.requests]).toEqual([undefined, []]);
  });
});

describe('a discovery document', () => {
  it.each([
    [{ issuer: 'https://other.example' }, 'calls itself https://other.example'],
    [{ token_endpoint: undefined }, 'has no token_endpoint'],
    [{ authorization_endpoint: 'javascript:alert(1)' }, 'authorization_endpoint is no URL'],
    [{ jwks_uri: UNCONVERTIBLE }, 'jwks_uri is no URL'],
    [{ end_session_endpoint: [provider.issuer] }, 'end_session_endpoint is no URL'],
    [{ end_session_endpoint: 'http://id.example/logout' }, 'plain http'],
  ])('with %j gives 503, and the log says why', async (changes, words) => {
    provider.rewrite('discovery', (json) => ({ ...json, ...changes }));
    const fresh = await startFresh();
    expect((await fresh.browser.call(`${url}/bff/login`)).status).toBe(503);
    expect(JSON.stringify(fresh.logs)).toContain(words);
  });

  it('that lists neither offline_access nor PAR gets a plain request for openid profile email', async () => {
    const changes = { scopes_supported: 'offline_access', pushed_authorization_request_endpoint: null };
    provider.rewrite('discovery', (json) => ({ ...json, ...changes }));
    const { browser } = await startFresh();
    await browser.signIn(url);
    expect(provider.callsTo('authorization')[0].params).toMatchObject({
      scope: 'openid profile email',
      code_challenge_method: 'S256',
    });
    expect(await subOf(browser, url)).toBe('alice');
  });
});

describe('signing keys', () => {
  it('that are unusable do not hide the good one', async () => {
    provider.rewrite('jwks', ({ keys }) => ({ keys: [null, 7, {}, { kty: 'RSA', kid: 'x', n: 1 }, ...keys] }));
    const { browser } = await startFresh();
    await browser.signIn(url);
    expect(await subOf(browser, url)).toBe('alice');
  });

  it('are fetched once, and at once again after each rotation, at sign-in and at refresh', async () => {
    const browser = await signIn();
    provider.calls.length = 0;
    await signIn();
    expect(provider.callsTo('jwks')).toEqual([]);
    await provider.rotateKeys();
    expect(await subOf(await signIn(), url)).toBe('alice');
    expect(decodeProtectedHeader(codeRedemptions(provider).at(-1).response.id_token).kid).not.toBe(ownKey.kid);
    await provider.rotateKeys({ keepOld: false });
    expect((await browser.call(`${url}/bff/refresh`, { method: 'POST' })).status).toBe(200);
    expect(provider.callsTo('jwks')).toHaveLength(2);

    forgeIdToken(changed({}));
    await expectNoSession(400, 'unknown key');
  });
});
