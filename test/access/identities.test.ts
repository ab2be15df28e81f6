// Users who look alike: the same sub in two tenants or at two clients, and claims that pass for others.
import { beforeEach, describe, expect, it } from 'vitest';
import { planSite } from '../providers/site.js';
import { CLIENT, startStandIn } from '../providers/stand-in.js';
import { postLogoutToken } from '../support/sessions.js';

const site = await planSite();
const { url, upstream, refused } = site;
const standIn = await startStandIn('/organizations', ({ issuer }) => ({
  discovery: () => ({ issuer: issuer.replace('organizations', '{tenantid}') }),
  idToken: ({ user, client_id }) => ({ ...user, aud: client_id }),
}));
const main = { issuer: standIn.issuer, ...CLIENT, tenants: ['north', 'south'], allowInsecurePasswordGrant: true };
const route = (path, require?) => ({ path, api: upstream.url, provider: 'any', require });
const { gateway, settings } = await site.start({
  providers: { main, second: { ...main, clientId: 'second' } },
  routes: [
    route('/api'),
    route('/north', { claims: { tid: 'north' } }),
    route('/staff', { emailDomains: 'example.com' }),
    route('/recent', { maxAge: '5m' }),
    route('/contexts', { acrs: ['c1', 'c2'] }),
  ],
});

const usual = { ...standIn.vendor };
let sub: string;
beforeEach(() => {
  sub = crypto.randomUUID();
  Object.assign(standIn.vendor, usual);
  gateway.reload(settings);
});

const userIn = (tid: string) => ({ sub, tid, iss: standIn.issuer.replace('organizations', tid) });
function signIn(tid: string, claims = {}, provider = 'main') {
  standIn.user = { ...userIn(tid), ...claims };
  return site.signIn(provider);
}
async function logOut(tid: string) {
  const events = { 'http://schemas.openid.net/event/backchannel-logout': {} };
  const token = await standIn.sign({ ...userIn(tid), aud: CLIENT.clientId, events });
  expect((await postLogoutToken(site.port, token)).status).toBe(200);
}
const statusesOf = (...browsers) => Promise.all(browsers.map((browser) => browser.status('/api')));

describe('a back-channel logout leaves the same sub', () => {
  it('in another tenant', async () => {
    const [north, south] = [await signIn('north'), await signIn('south')];
    await logOut('north');
    expect(await statusesOf(north, south)).toEqual([401, 200]);
  });

  it('in a tenant that is shut out for the moment', async () => {
    const [north, south] = [await signIn('north'), await signIn('south')];
    gateway.reload({ ...settings, providers: { ...settings.providers, main: { ...main, tenants: 'north' } } });
    await logOut('north');
    gateway.reload(settings);
    expect(await statusesOf(north, south)).toEqual([401, 200]);
  });

  it('at another client', async () => {
    const [first, second] = [await signIn('north'), await signIn('north', {}, 'second')];
    await logOut('north');
    expect(await statusesOf(first, second)).toEqual([401, 200]);
  });
});

it('/bff/sessions neither lists nor ends those of the same sub in another tenant', async () => {
  const [north, other, south] = [await signIn('north'), await signIn('north'), await signIn('south')];
  expect((await north.get('/bff/sessions')).json()).toHaveLength(2);
  expect((await north.get('/bff/sessions', { method: 'DELETE' })).json()).toEqual({ ended: 1 });
  expect(await statusesOf(north, other, south)).toEqual([200, 401, 200]);
});

it('a refreshed ID token from another allowed tenant ends the session', async () => {
  const browser = await signIn('south');
  Object.assign(standIn.user, userIn('north'));
  expect(await browser.status('/bff/refresh', { method: 'POST' })).toBe(401);
  await refused(browser, '/north', 401, 'unauthenticated');
});

describe('a rule is not met by', () => {
  it('a tenant that only userinfo names', async () => {
    standIn.vendor.userinfo = () => userIn('north');
    await refused(await signIn('south'), '/north', 403, 'forbidden');
    expect(await (await signIn('north')).status('/north')).toBe(200);
  });

  it('an address from userinfo, when the ID token has verified another', async () => {
    standIn.vendor.userinfo = () => ({ sub, email: 'ann@example.com' });
    const verified = (email) => signIn('north', { email, email_verified: true });
    await refused(await verified('ann@other.test'), '/staff', 403, 'forbidden');
    expect(await (await verified('ann@example.com')).status('/staff')).toBe(200);
  });

  it('an auth_time in the future', async () => {
    const now = Math.floor(Date.now() / 1000);
    await refused(await signIn('north', { auth_time: now + 3600 }), '/recent', 401, 'step_up_required');
    expect(await (await signIn('north', { auth_time: now })).status('/recent')).toBe(200);
  });

  it('one of two authentication contexts', async () => {
    await refused(await signIn('north', { acrs: ['c1'] }), '/contexts', 401, 'step_up_required');
    expect(await (await signIn('north', { acrs: ['c1', 'c2'] })).status('/contexts')).toBe(200);
  });
});

describe('a sign-in', () => {
  function start(browser, claims = {}) {
    standIn.user = { ...userIn('north'), ...claims };
    return browser.signInUntilCallback(url, { loginPath: '/bff/login?provider=main' });
  }

  it('redeems no code for a state that only begins like its own', async () => {
    const browser = site.visitor();
    const { next } = await start(browser);
    const calls = standIn.calls.length;
    const page = await browser.navigate(next.replace(/(state=[\w-]{35})[\w-]{8}/, '$1AAAAAAAA'));
    expect([page.status, standIn.calls.length]).toEqual([400, calls]);
    await browser.navigate(next);
    expect(await browser.shown('sub')).toEqual([sub]);
  });

  it("in a second tab does not give the first user's cookie to another, where there is no sid", async () => {
    const browser = site.visitor();
    const [first, second] = [await start(browser), await start(browser, { sub: 'another' })];
    await first.resume();
    const cookie = browser.cookieHeader(url);
    await second.resume();
    expect(await browser.shown('sub')).toEqual(['another']);
    await refused(browser, '/api', 401, 'unauthenticated', { headers: { cookie } });
  });

  it('by password goes to no provider when two could be meant', async () => {
    const calls = standIn.callsTo('token').length;
    const reply = await site.visitor().get('/bff/password-login', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ username: 'ann', password: 'ann' }),
    });
    expect([reply.status, reply.json().detail, standIn.callsTo('token').length]).toEqual([
      400,
      expect.stringContaining('provider must name one'),
      calls,
    ]);
  });

  it('that is silent and finds itself outside a frame does not go on to an API', async () => {
    const browser = await signIn('north');
    const nextFor = async (path) =>
      /data-next="(.*?)"/.exec((await browser.get(`/bff/silent-login?provider=main&returnUrl=${path}`)).text)[1];
    expect(await nextFor('/news')).toBe(`${url}/news`);
    expect(await nextFor('/api/orders')).toBe(`${url}/`);
  });
});
