import { describe, expect, it } from 'vitest';
import { enterPassword } from '../support/keycloak.js';
import { shownName } from '../support/shop.js';
import { addBrokeredRealm, NAME, openShop, shared } from './keycloak-shop.js';

async function signOut({ page }) {
  await page.click('#logout');
  await expect.poll(() => shownName(page)).toBe('nobody');
}

export function describeLogout() {
  describe('logout', () => {
    it("ends the session here and Keycloak's own", async () => {
      const shop = await (await openShop()).signIn();
      expect(await shop.user.sessions()).toHaveLength(1);
      await signOut(shop);
      await shop.expectRefused('/api', 401);
      expect([await shop.user.sessions(), await shop.context.cookies(shop.url)]).toEqual([[], []]);
      await shop.gateway.close();
      expect(shop.logs.filter(({ level }) => level === 'warn')).toEqual([]);
    });

    it('goes to a brokered realm by kc_idp_hint in a pushed request, and signs out there too', async () => {
      const partner = await addBrokeredRealm('partner');
      const user = await partner.addUser();
      const shop = await openShop({ settings: { authorizeParams: { kc_idp_hint: 'partner' } } });
      const { page, url } = shop;
      const pushed = page.waitForRequest(/request_uri=/);
      await page.goto(`${url}/bff/login`);
      expect((await pushed).url()).not.toContain('kc_idp_hint');
      expect(page.url()).toContain(partner.issuer);
      await enterPassword(page, user);
      expect(await shownName(page)).toBe(NAME);
      expect(await user.sessions()).toHaveLength(1);

      // A browser is further from Keycloak than the gateway is.
      const cookie = (await shop.context.cookies(url)).map(({ name, value }) => `${name}=${value}`).join('; ');
      const reply = await fetch(url + (await page.getAttribute('#logout', 'href')), {
        headers: { cookie },
        redirect: 'manual',
      });
      await expect.poll(Date.now).toBeGreaterThan(Date.now() + 1500);
      await page.goto(reply.headers.get('location'));
      expect(await shownName(page)).toBe('nobody');
      expect(await user.sessions()).toEqual([]);
    });

    it("revokes at shutdown the token of a browser that never reaches Keycloak's logout", async () => {
      const shop = await (await openShop()).signIn();
      await shop.signOutHereOnly();
      await shop.expectRefused('/api', 401);
      await shop.gateway.close();
      expect(await shop.user.sessions()).toEqual([]);
    });

    it('spares the grant if that user has signed in again by then', async () => {
      const shop = await (await openShop()).signIn();
      await shop.signOutHereOnly();
      await shop.page.goto(`${shop.url}/bff/login`);
      expect(await shownName(shop.page)).toBe(NAME);
      await shop.gateway.close();
      expect(await shop.user.sessions()).toHaveLength(1);
    });

    it('ends the session on the back channel when an administrator signs the user out', async () => {
      const shop = await (await openShop()).signIn();
      await shared.realm.admin('POST', `/users/${shop.user.id}/logout`);
      await expect.poll(shop.endings).toEqual(['backchannel']);
      await shop.expectRefused('/api', 401);
    });

    it('ends the session on the front channel when the user signs out at Keycloak', async () => {
      const shop = await openShop({
        client: (url) => ({
          frontchannelLogout: true,
          attributes: { 'frontchannel.logout.url': `${url}/signout-oidc`, 'backchannel.logout.url': '' },
        }),
      });
      await shop.signIn();
      const tab = await shop.context.newPage();
      await tab.goto(shared.realm.endpoint('logout'));
      await tab.click('#kc-logout');
      await expect.poll(shop.endings).toEqual(['frontchannel']);
      await shop.expectRefused('/api', 401);
    });

    it('has no single sign-on session with offline_access, which the preset therefore leaves out', async () => {
      const shop = await openShop({ settings: { preset: undefined, revoke: false } });
      await shop.signIn();
      expect(await shop.user.sessions()).toEqual([]);
      const offline = () => shared.realm.admin('GET', `/users/${shop.user.id}/offline-sessions/${shop.client.id}`);
      expect(await offline()).toHaveLength(1);
      await signOut(shop);
      expect(await offline()).toHaveLength(1);
    });
  });
}
