import { createHash, X509Certificate } from 'node:crypto';
import { expect, it } from 'vitest';
import { HOSTS, startCompany } from '../hosts/fixtures.js';
import { launchChromium } from '../support/chromium.js';
import { atEnd, SESSION_KEY } from '../support/gateway.js';
import { describeWith } from '../support/programs.js';
import { pickUser } from '../support/provider-pages.js';
import { startRedis } from '../support/redis.js';

const [PORTAL, , GRAFANA] = HOSTS;
const FEATURES = 'DeviceBoundSessions:RefreshQuota/false,EnableBoundSessionCredentialsSoftwareKeysForManualTesting';

describeWith(['chromium', 'redis-server'], 'device-bound sessions in Chromium', () => {
  it.each(['strict', 'lax'])(
    'with sameSite: %s, a copy of all cookies gets 401 while the owner works on',
    async (sameSite) => {
      const redis = await startRedis({ persist: true });
      const session = { store: redis.url, keys: [SESSION_KEY], sameSite, deviceBinding: { cookieLifetime: '3s' } };
      const { at, cert, logs, provider, gateway } = await startCompany(() => ({ session }));
      const spki = createHash('sha256')
        .update(new X509Certificate(cert).publicKey.export({ type: 'spki', format: 'der' }))
        .digest('base64');
      async function open() {
        const browser = await launchChromium([
          '--host-resolver-rules=MAP *.test 127.0.0.1',
          `--enable-features=${FEATURES}`,
          `--ignore-certificate-errors-spki-list=${spki}`,
        ]);
        atEnd(() => browser.close());
        return browser.newPage();
      }
      const [owner, thief] = await Promise.all([open(), open()]);
      const call = (page) => page.evaluate(async () => (await fetch('/api/x', { method: 'POST' })).status);
      const registered = () => logs.filter(({ event }) => event === 'device_bound').map(({ host }) => host);
      const shortCookieIsGone = (host) =>
        expect
          .poll(async () => (await owner.context().cookies(at(host))).some(({ name }) => name.includes('_device_')))
          .toBe(false);
      async function follow(url) {
        await owner.evaluate((to) => location.assign(to), url);
        await owner.getByText(`"x-forwarded-host":"${new URL(url).host}"`).waitFor();
        expect(owner.url()).toBe(url);
      }

      await owner.goto(at(PORTAL, '/'));
      await pickUser(owner);
      await owner.waitForURL(at(PORTAL, '/'));
      await expect.poll(registered).toEqual([PORTAL]);
      await shortCookieIsGone(PORTAL);
      await follow(at(GRAFANA, '/d/1'));
      await expect.poll(registered).toEqual([PORTAL, GRAFANA]);

      for (const host of [GRAFANA, PORTAL]) {
        await thief.goto(at(host, '/bff/healthz'));
        await owner.goto(at(host, '/'));
        // Without their expiry, as a thief would keep them.
        await thief
          .context()
          .addCookies((await owner.context().cookies()).map((cookie) => ({ ...cookie, expires: -1 })));
        await expect.poll(() => call(thief)).toBe(401);
        expect(await call(owner)).toBe(200);
      }

      await shortCookieIsGone(GRAFANA);
      await follow(at(GRAFANA, '/by-a-link'));
      await shortCookieIsGone(GRAFANA);
      const opens = (url) =>
        new Promise((resolve) =>
          Object.assign(new WebSocket(url), { onopen: () => resolve(true), onerror: () => resolve(false) }),
        );
      expect(await owner.evaluate(opens, at(GRAFANA, '/api').replace('https', 'wss'))).toBe(true);

      await redis.stop();
      await shortCookieIsGone(GRAFANA);
      expect(await call(owner)).toBe(503);
      await redis.start();
      await expect.poll(() => gateway.listSessions().then(Boolean, () => false)).toBe(true);
      expect(await call(owner)).toBe(200);
      expect(provider.callsTo('token', { grant_type: 'authorization_code' })).toHaveLength(1);
    },
    120_000,
  );
});
