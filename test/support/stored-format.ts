// The session of test/sessions/format-1, and what a gateway must make of it in any store.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { atEnd, claimIn, startGateway } from './gateway.js';
import { freePort } from './ports.js';
import { tokenIn } from './sessions.js';
import { startUpstream } from './upstream.js';
import { Visitor } from './visitor.js';

export const FIXTURE = join(import.meta.dirname, '../sessions/format-1');
export const read = (name: string) => readFileSync(join(FIXTURE, name), 'utf8');
export const { cookie, id, data } = JSON.parse(read('session.json'));
export const KEY = read('store/session.key').trim();
const PUBLIC_URL = 'http://shop.example.test';

/** It is the API, and stands in for the provider, whose name the record fixes. */
export async function startSurroundings(keys = []) {
  const endpoints = ['authorization', 'token', 'revocation', 'end_session'];
  const documents = {
    '/jwks': { keys },
    '/.well-known/openid-configuration': {
      issuer: data.iss,
      jwks_uri: `${data.iss}/jwks`,
      ...Object.fromEntries(endpoints.map((name) => [`${name}_endpoint`, `${data.iss}/${name}`])),
    },
  };
  const server = await startUpstream({
    handler: ({ url }, response, echo) => (documents[url] ? response.end(JSON.stringify(documents[url])) : echo()),
  });
  atEnd(server.stop);
  return { server, main: { issuer: data.iss, backchannelUrl: server.url, clientId: 'shop', clientSecret: 'secret' } };
}

export async function expectItToOpen(session) {
  const { server, main } = await startSurroundings();
  const { gateway, port } = await startGateway({
    publicUrl: PUBLIC_URL,
    allowInsecureHttp: true,
    listen: `127.0.0.1:${await freePort()}`,
    providers: { main },
    session: { ...session, idleTimeout: '36500d', maxLifetime: '36500d' },
    routes: [
      { path: '/api', api: server.url, require: { roles: ['admin'], scopes: ['orders'] } },
      { path: '/billing', api: server.url, token: { type: 'user', audience: 'billing', scopes: ['read'] } },
    ],
  });
  const browser = new Visitor().route(PUBLIC_URL, port);
  atEnd(() => browser.close());
  const call = (path: string) => browser.call(PUBLIC_URL + path, { headers: { cookie: `coatcheck=${cookie}` } });

  const times = { createdAt: '2025-01-01T00:00:00.000Z', expiresAt: '2124-12-08T00:00:00.000Z' };
  const { sub, sid, userAgent, address } = data;
  for (const filter of [{}, { sub }, { sid }, { id }]) {
    const { sessions } = await gateway.listSessions(filter);
    expect(sessions).toEqual([{ id, provider: 'main', sub, sid, userAgent, address, ...times }]);
  }
  const user = await call('/bff/user');
  const claims = ['name', 'bff:session_state', 'bff:logout_url'].map((type) => claimIn(user, type));
  expect(claims).toEqual(['Zoë 山田', 'session-state-1', '/bff/logout?sid=provider-session-1']);
  expect([await call('/api'), await call('/billing')].map(tokenIn)).toEqual([
    'stored-access-token',
    'stored-billing-token',
  ]);

  expect((await call(claims[2])).headers.location).toContain('id_token_hint=stored-id-token');
  await expect.poll(() => server.requests.at(-1).body).toContain('token=stored-refresh-token');
  expect((await gateway.listSessions()).sessions).toEqual([]);
}
