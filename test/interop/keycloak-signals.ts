import { describe, expect, it } from 'vitest';
import { pollUntil } from '../support/poll.js';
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
  });
}
