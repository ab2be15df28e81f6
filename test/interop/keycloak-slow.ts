import { beforeAll, expect, it } from 'vitest';
import { atEnd } from '../support/cleanup.js';
import { enterPassword } from '../support/keycloak.js';
import { shownName } from '../support/shop.js';
import { NAME, openShop, REQUIRES_PAR } from './keycloak-shop.js';

/** These start before all other suites, which run while the time passes. Call it last. */
export function testWhatTakesTime() {
  let [slow, left, dueAt] = [];
  beforeAll(async () => {
    slow = await openShop({ client: { attributes: REQUIRES_PAR }, onEnd: atEnd });
    await slow.page.goto(`${slow.url}/bff/login`);
    dueAt = Date.now() + 62_000;
    left = await (await openShop({ onEnd: atEnd })).signIn();
    await left.signOutHereOnly();
    expect(await left.user.sessions()).toHaveLength(1);
  });

  it("revokes in time the token of a browser that never reached Keycloak's logout", async () => {
    await expect.poll(left.user.sessions, { timeout: 45_000, interval: 500 }).toEqual([]);
  });

  it('takes a sign-in of over a minute in the compose realm, where PAR is required', { timeout: 90_000 }, async () => {
    await expect.poll(Date.now, { timeout: 65_000 }).toBeGreaterThan(dueAt);
    await enterPassword(slow.page, slow.user);
    expect(await shownName(slow.page)).toBe(NAME);
  });
}
