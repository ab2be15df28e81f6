import { describe, expect, it } from 'vitest';
import { pollUntil } from '../support/poll.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';
import { openShop, shared } from './keycloak-shop.js';

const AUDIENCE = 'coatcheck-signals';

/** Set up as docs/signals.md says, and with no back channel, which would end the session first. */
async function openReceiver(attributes = {}) {
  const realm = await shared.keycloak.addRealm({ attributes: { 'ssf.transmitterEnabled': 'true' } });
  const shop = await openShop({
    realm,
    client: {
      serviceAccountsEnabled: true,
      optionalClientScopes: ['ssf.read', 'ssf.manage'],
      defaultClientScopes: ['basic', 'profile', 'email', 'roles'],
      attributes: {
        ...{ 'ssf.enabled': 'true', 'ssf.streamAudience': AUDIENCE, 'ssf.defaultSubjects': 'ALL' },
        ...{ 'backchannel.logout.url': '', ...attributes },
      },
    },
    settings: { signals: { audience: AUDIENCE, delivery: 'poll' } },
  });
  await pollUntil('the verification', () => shop.logs.some(({ outcome }) => outcome === 'verified')).catch((error) => {
    throw new Error(JSON.stringify(shop.logs), { cause: error });
  });
  return { realm, shop: await shop.signIn() };
}

export function describeSignals() {
  describe('Shared Signals by poll', () => {
    const newPassword = { type: 'password', value: 'another-password-for-tests' };
    it.each([
      ['signs the user out everywhere', 'POST', '/logout', undefined, 'iss_sub', 'session-revoked'],
      [
        'sets a new password, naming users by email',
        'PUT',
        '/reset-password',
        newPassword,
        'email',
        'credential-change',
      ],
    ])('ends the session when an administrator %s', async (_name, method, path, body, format, type) => {
      const { realm, shop } = await openReceiver({ 'ssf.userSubjectFormat': format });
      await shop.tokenAt('/api');
      await realm.admin(method, `/users/${shop.user.id}${path}`, body);
      const signal = await pollUntil('the event', () => shop.logs.find((record) => record.type?.endsWith(type)));
      expect([signal.outcome, signal.sessions, shop.endings()]).toEqual(['ended', 1, ['signal']]);
      await shop.expectRefused('/api', 401);
      await shop.gateway.close();
    });

    it('ends the one session that the user signs out of at Keycloak, on a stream that check finds', async () => {
      const { realm, shop } = await openReceiver();
      const signals = { audience: AUDIENCE, delivery: 'poll' };
      const config = { publicUrl: shop.url, providers: { main: { ...shop.client.config, signals } } };
      const { output } = await runCli(['check', 'coatcheck.json'], {
        cwd: tempFolder({ 'coatcheck.json': JSON.stringify(config) }),
      });
      expect(output).toMatch(/ok +Its stream exists.\s+ok +It delivers session-revoked/);
      // With nowhere to return to, Keycloak's transmitter fails and sends no event.
      const back = { client_id: shop.client.clientId, post_logout_redirect_uri: `${shop.url}/signout-callback-oidc` };
      await shop.page.goto(`${realm.endpoint('logout')}?${new URLSearchParams(back)}`);
      await shop.page.click('#kc-logout');
      await pollUntil('the end of the session', () => shop.endings().length);
      expect(shop.endings()).toEqual(['signal']);
      await shop.gateway.close();
    }, 120_000);
  });
}
