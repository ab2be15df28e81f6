// What the Keycloak suites share: a gateway with a client, a user and a browser of its own.
import { generateKeyPairSync } from 'node:crypto';
import { join } from 'node:path';
import { decodeJwt } from 'jose';
import type { Browser } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { openContext } from '../support/chromium.js';
import { startGateway } from '../support/gateway.js';
import { CLIENT_SECRET, enterPassword, type Keycloak } from '../support/keycloak.js';
import { freePort } from '../support/ports.js';
import { callFrom, shopFolder, shownName } from '../support/shop.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';

export const shared = {} as { keycloak: Keycloak; realm: Keycloak['composeRealm']; browser: Browser };

export const NAME = 'Alice Sample';
export const REQUIRES_PAR = { 'require.pushed.authorization.requests': 'true' };

/**
 * - `client`: changes to the client's registration; may be a function of the public URL.
 * - `settings`: more keys for `providers.main`. `routes`: more routes, each to the recording upstream by default.
 */
export async function openShop(options = {}) {
  const { realm = shared.realm, client: changes = {}, settings = {}, routes = [], onEnd = onTestFinished } = options;
  const url = `http://localhost:${await freePort()}`;
  const [client, user, upstream, { context, page, close }] = await Promise.all([
    realm.addClient(url, typeof changes === 'function' ? changes(url) : changes),
    realm.addUser(),
    startUpstream(),
    openContext(shared.browser),
  ]);
  onEnd(() => Promise.all([close(), upstream.stop()]).then(() => {}));
  const { gateway, logs } = await startGateway({
    publicUrl: url,
    // Time for the revocations that wait.
    shutdown: { deadline: '3s' },
    providers: { main: { ...client.config, ...settings } },
    routes: [
      ...[{ path: '/api' }, ...routes].map((route) => ({ api: upstream.url, ...route })),
      { path: '/', app: shopFolder() },
    ],
  });

  const shop = {
    ...{ url, client, user, upstream, context, page, gateway, logs },
    async signIn(who = user) {
      await page.goto(`${url}/bff/login`);
      await enterPassword(page, who);
      expect(await shownName(page)).toBe(NAME);
      return shop;
    },
    /** The token with which a call from the page reached the upstream. */
    async tokenAt(path: string) {
      expect(await callFrom(page, path)).toMatchObject({ status: 200 });
      const [scheme, token] = upstream.requests.at(-1).headers.authorization.split(' ');
      return { scheme, token, claims: decodeJwt(token) };
    },
    async expectRefused(path: string, status: number) {
      upstream.reset();
      const reply = await callFrom(page, path);
      expect([reply.status, upstream.requests]).toEqual([status, []]);
      return reply.body;
    },
    signOutHereOnly: () => page.evaluate("fetch('/bff/logout', { method: 'POST', redirect: 'manual' }).then(() => {})"),
    refresh: async () => (await callFrom(page, '/bff/refresh', 'POST')).status,
    endings: () => logs.filter(({ event }) => event === 'session_end').map(({ reason }) => reason),
  };
  return shop;
}

/** The two halves of `private_key_jwt`: Keycloak's registration, and the gateway's settings. */
export function keyedClient(attributes = {}) {
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const folder = tempFolder({ 'key.pem': privateKey.export({ type: 'pkcs8', format: 'pem' }) });
  const keys = [{ ...publicKey.export({ format: 'jwk' }), kid: 'one', use: 'sig', alg: 'RS256' }];
  return {
    client: {
      clientAuthenticatorType: 'client-jwt',
      attributes: { 'use.jwks.string': 'true', 'jwks.string': JSON.stringify({ keys }), ...attributes },
    },
    settings: { clientSecret: undefined, privateKey: join(folder, 'key.pem'), keyId: 'one' },
  };
}

/** A second realm, to which the shared one hands sign-ins under the name `alias`. */
export async function addBrokeredRealm(alias: string) {
  const partner = await shared.keycloak.addRealm();
  const callback = `${shared.realm.issuer}/broker/${alias}/endpoint`;
  const { clientId } = await partner.addClient('', {
    redirectUris: [callback],
    attributes: { 'post.logout.redirect.uris': `${callback}/logout_response`, 'backchannel.logout.url': '' },
  });
  await shared.realm.admin('POST', '/identity-provider/instances', {
    alias,
    providerId: 'oidc',
    config: {
      ...{ clientId, clientSecret: CLIENT_SECRET, clientAuthMethod: 'client_secret_post' },
      ...{ pkceEnabled: 'true', pkceMethod: 'S256', defaultScope: 'openid profile email' },
      issuer: partner.issuer,
      authorizationUrl: partner.endpoint('auth'),
      tokenUrl: partner.endpoint('token'),
      logoutUrl: partner.endpoint('logout'),
    },
  });
  return partner;
}
