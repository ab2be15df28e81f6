// The session of test/sessions/format-1-additions: of a site, bound to a device, on two hosts, and indexed by address.
import { importJWK, SignJWT } from 'jose';
import { expect } from 'vitest';
import { startGateway } from './gateway.js';
import { freePort } from './ports.js';
import { tokenIn } from './sessions.js';
import { KEY, read, startSurroundings } from './stored-format.js';
import { AUDIENCE, eventType } from './transmitter.js';
import { clientOf } from './wire.js';

export const readAddition = (name: string) => read(`../format-1-additions/${name}`);
export const additions = JSON.parse(readAddition('session.json'));
const { id, hosts, deviceKey, assertionKeys, data } = additions;
const [TOOLS] = Object.keys(hosts);

const sign = async (typ: string, claims) =>
  new SignJWT(claims).setProtectedHeader({ alg: 'ES256', typ }).sign(await importJWK(deviceKey, 'ES256'));

/** `email` is the address by which a signal ends it: that of the sign-in, or the one that it has had since. */
export async function expectAdditionsToOpen(store: string, email = data.claims.email) {
  const { server, main } = await startSurroundings([{ ...deviceKey, d: undefined }]);
  const signals = { audience: AUDIENCE, jwksUrl: `${server.url}/jwks` };
  const { gateway, port } = await startGateway({
    publicUrl: 'https://shop.example.test',
    allowInsecureHttp: true,
    listen: `127.0.0.1:${await freePort()}`,
    providers: { main },
    session: { store, keys: [KEY], idleTimeout: '36500d', maxLifetime: '36500d', deviceBinding: true },
    sites: {
      tools: {
        publicUrl: `https://${TOOLS}`,
        providers: { main: { ...main, signals, claimsMaxAge: '36500d' } },
        routes: Object.keys(hosts).map((host) => ({
          path: '/api',
          host,
          api: server.url,
          assertion: { audience: host },
        })),
      },
    },
  });
  const { send: call } = clientOf('HTTP/1.1', port);
  expect((await gateway.listSessions()).sessions).toMatchObject([{ id, site: 'tools', deviceBound: true }]);
  expect((await call('/bff/jwks', { headers: { host: TOOLS } })).json().keys).toEqual(assertionKeys);

  for (const [host, { cookie: value, registration }] of Object.entries(hosts)) {
    const use = (more = '') =>
      call('/api', { headers: { host, 'x-csrf': '1', cookie: `__Host-coatcheck=${value}; ${more}` } });
    const renew = (headers = {}) =>
      call('/bff/device/refresh', {
        method: 'POST',
        headers: { host, 'sec-secure-session-id': registration, ...headers },
      });
    expect((await use()).status).toBe(401);
    const jti = (await renew()).headers['secure-session-challenge'].split('"')[1];
    const renewed = await renew({ 'secure-session-response': await sign('dbsc+jwt', { jti }) });
    expect(tokenIn(await use(String(renewed.headers['set-cookie']).split(';')[0]))).toBe('stored-access-token');
  }

  const body = await sign('secevent+jwt', {
    ...{ iss: data.iss, aud: AUDIENCE, jti: 'event-1', iat: Math.floor(Date.now() / 1000) },
    ...{ sub_id: { format: 'email', email }, events: { [eventType('risc/account-disabled')]: {} } },
  });
  const headers = { host: TOOLS, 'content-type': 'application/secevent+jwt' };
  expect((await call('/bff/signals', { method: 'POST', headers, body })).status).toBe(202);
  expect((await gateway.listSessions()).sessions).toEqual([]);
}
