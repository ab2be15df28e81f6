import { describe, expect, it } from 'vitest';
import { audienceMapper, CLIENT_SECRET } from '../support/keycloak.js';
import { callFrom } from '../support/shop.js';
import { openShop, shared } from './keycloak-shop.js';

const addApi = async () => (await shared.realm.addClient('http://localhost', { standardFlowEnabled: false })).clientId;

const callWith = async (url: string, token: string) =>
  (await fetch(url, { headers: { authorization: `Bearer ${token}` } })).status;

export function describeTokens() {
  describe('tokens', () => {
    it("binds tokens by DPoP, with proofs that Keycloak's userinfo takes through a route", async () => {
      const userinfo = shared.realm.endpoint('userinfo');
      const shop = await openShop({
        client: { attributes: { 'dpop.bound.access.tokens': 'true' } },
        settings: { dpop: true },
        routes: [{ path: '/me', api: userinfo }],
      });
      await shop.signIn();
      expect(await shop.refresh()).toBe(200);
      expect(await callFrom(shop.page, '/me')).toMatchObject({ status: 200, body: { sub: shop.user.id } });
      const { scheme, token } = await shop.tokenAt('/api');
      expect([scheme, await callWith(userinfo, token)]).toEqual(['DPoP', 401]);
      await shop.signOutHereOnly();
      await shop.gateway.close();
      expect(shop.logs.filter(({ level }) => level === 'warn')).toEqual([]);
      expect(await shop.user.sessions()).toEqual([]);
    });

    it("sends the client's own token", async () => {
      const shop = await openShop({
        client: { serviceAccountsEnabled: true },
        routes: [{ path: '/catalog', auth: 'none', token: 'client' }],
      });
      await shop.page.goto(shop.url);
      const { claims } = await shop.tokenAt('/catalog');
      expect(claims.preferred_username).toBe(`service-account-${shop.client.clientId}`);
    });

    it("exchanges the user's token for one of the audiences that the client has, and for no other", async () => {
      const [orders, billing, other] = await Promise.all([addApi(), addApi(), addApi()]);
      const shop = await openShop({
        client: {
          attributes: { 'standard.token.exchange.enabled': 'true' },
          protocolMappers: [orders, billing].map(audienceMapper),
        },
        routes: Object.entries({ orders, other }).map(([name, audience]) => ({
          path: `/${name}`,
          token: { type: 'exchange', audience },
        })),
      });
      await shop.signIn();
      expect((await shop.tokenAt('/api')).claims.aud).toContain(billing);
      expect((await shop.tokenAt('/orders')).claims).toMatchObject({ aud: orders, sub: shop.user.id });
      expect((await shop.expectRefused('/other', 502)).code).toBe('token_unavailable');
      expect(await shop.refresh()).toBe(200);
    });

    it('checks bearer tokens by signature, and by introspection only for an asking client in aud', async () => {
      const audience = await addApi();
      const asking = { audience, validate: 'introspection', cacheFor: '100ms' };
      const routes = Object.entries({
        jwt: { audience },
        'as-api': { ...asking, clientId: audience, clientSecret: CLIENT_SECRET },
        'as-gateway': asking,
      }).map(([name, bearer]) => ({ path: `/${name}`, auth: 'bearer', bearer }));
      const { url, user, upstream } = await openShop({ routes });
      const { clientId } = await shared.realm.addClient(url, {
        directAccessGrantsEnabled: true,
        protocolMappers: [audienceMapper(audience)],
      });
      const { username, password } = user;
      const grant = { grant_type: 'password', scope: 'openid', username, password };
      const tokens = await shared.realm.ask('token', clientId, grant);
      const statuses = (token) => Promise.all(routes.map(({ path }) => callWith(url + path, token)));

      expect(await statuses(tokens.id_token)).toEqual([401, 401, 401]);
      expect(await statuses(tokens.refresh_token)).toEqual([401, 401, 401]);
      expect(upstream.requests).toEqual([]);
      expect(await statuses(tokens.access_token)).toEqual([200, 200, 401]);
      await shared.realm.admin('POST', `/users/${user.id}/logout`);
      await expect.poll(() => statuses(tokens.access_token)).toEqual([200, 401, 401]);
    });
  });
}
