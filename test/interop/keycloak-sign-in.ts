import { createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { openContext } from '../support/chromium.js';
import { SESSION_KEY, startGateway } from '../support/gateway.js';
import { CLIENT_SECRET, enterPassword } from '../support/keycloak.js';
import { freePort } from '../support/ports.js';
import { ROOT } from '../support/process.js';
import { callFrom, shopFolder, shownName } from '../support/shop.js';
import { keyedClient, NAME, openShop, REQUIRES_PAR, shared } from './keycloak-shop.js';

const OTP_SECRET = 'an-otp-secret-for-tests';

/** RFC 6238, with Keycloak's defaults. */
function oneTimeCode() {
  const counter = Buffer.alloc(8);
  counter.writeBigUInt64BE(BigInt(Math.floor(Date.now() / 30_000)));
  const mac = createHmac('sha1', OTP_SECRET).update(counter).digest();
  return String((mac.readUInt32BE(mac[19] & 15) & 0x7fffffff) % 1e6).padStart(6, '0');
}

/** A browser flow in which a password reaches level 1, and a one-time code level 2. Gives its id. */
async function addStepUpFlow({ admin } = shared.realm) {
  const flows = '/authentication/flows';
  async function add(flow: string, kind: string, body: object, requirement: string) {
    await admin('POST', `${flows}/${flow}/executions/${kind}`, body);
    const step = (await admin('GET', `${flows}/${flow}/executions`)).findLast(({ level }) => level === 0);
    await admin('PUT', `${flows}/${flow}/executions`, { ...step, requirement });
    return step.id;
  }
  const id = await admin('POST', flows, { alias: 'step-up', providerId: 'basic-flow', topLevel: true });
  await add('step-up', 'execution', { provider: 'auth-cookie' }, 'ALTERNATIVE');
  await add('step-up', 'flow', { alias: 'levels', type: 'basic-flow' }, 'ALTERNATIVE');
  for (const [level, provider] of Object.entries({ 1: 'auth-username-password-form', 2: 'auth-otp-form' })) {
    const alias = `level-${level}`;
    await add('levels', 'flow', { alias, type: 'basic-flow' }, 'CONDITIONAL');
    const condition = await add(alias, 'execution', { provider: 'conditional-level-of-authentication' }, 'REQUIRED');
    const config = { 'loa-condition-level': level, 'loa-max-age': '3600' };
    await admin('POST', `/authentication/executions/${condition}/config`, { alias, config });
    await add(alias, 'execution', { provider }, 'REQUIRED');
  }
  return id;
}

export function describeSignIn() {
  describe('sign-in', () => {
    it('serves the compose trial: its realm as imported, and its config at other addresses', async () => {
      const { url: internal, composeRealm: realm } = shared.keycloak;
      const url = `http://localhost:${await freePort()}`;
      const front = internal.replace('127.0.0.1', 'localhost');
      const [client] = await realm.admin('GET', '/clients?clientId=shop');
      await realm.admin('PUT', `/clients/${client.id}`, { redirectUris: [`${url}/signin-oidc`] });
      // What KC_HOSTNAME does for all realms.
      await realm.admin('PUT', '', { attributes: { frontendUrl: front } });
      const text = readFileSync(join(ROOT, 'deploy/compose/coatcheck.yaml'), 'utf8');
      const config = parse(text.replaceAll('http://keycloak:8080', internal).replace('http://localhost:8081', front));
      await startGateway({
        publicUrl: url,
        providers: { main: { ...config.providers.main, clientSecret: CLIENT_SECRET } },
        session: { keys: SESSION_KEY },
        routes: [config.routes[0], { path: '/', app: shopFolder() }],
      });
      const { page, close } = await openContext(shared.browser);
      onTestFinished(close);
      await page.goto(`${url}/bff/login`);
      expect(new URL(page.url()).origin).toBe(front);
      await enterPassword(page, { username: 'alice', password: 'alice' });
      expect(await shownName(page)).toBe(NAME);
      expect(await callFrom(page, '/api/me')).toMatchObject({ status: 200, body: { email: 'alice@example.com' } });
    });

    it('works through backchannelUrl when Keycloak takes its issuer from Host', async () => {
      const issuer = shared.realm.issuer.replace('127.0.0.1', 'localhost');
      const shop = await openShop({ settings: { issuer, backchannelUrl: shared.realm.issuer } });
      await shop.signIn();
      expect(await shop.refresh()).toBe(200);
      expect((await shop.tokenAt('/api')).claims.iss).toBe(issuer);
    });

    it("counts the realm's roles and this client's, not another client's, and drops one at a refresh", async () => {
      const { realm } = shared;
      const routes = ['manager', 'clerk', 'auditor'].map((role) => ({ path: `/${role}`, require: { roles: role } }));
      const shop = await openShop({ routes });
      const takeBack = await realm.grantRole(shop.user, 'manager');
      await realm.grantRole(shop.user, 'clerk', shop.client);
      const other = await realm.addClient(shop.url);
      await realm.grantRole(shop.user, 'auditor', other);
      await shop.signIn();

      await shop.tokenAt('/manager');
      const { claims } = await shop.tokenAt('/clerk');
      expect(claims.resource_access[other.clientId]).toEqual({ roles: ['auditor'] });
      await shop.expectRefused('/auditor', 403);
      await takeBack();
      expect(await shop.refresh()).toBe(200);
      await shop.expectRefused('/manager', 403);
    });

    it('renews its access token, keeps each rotated refresh token, and ends once the user is disabled', async () => {
      const shop = await openShop({ client: { attributes: { 'access.token.lifespan': '4' } } });
      await shop.signIn();
      const first = (await shop.tokenAt('/api')).claims;
      await expect.poll(async () => (await shop.tokenAt('/api')).claims.exp).toBeGreaterThan(first.exp);
      expect([await shop.refresh(), await shop.refresh()]).toEqual([200, 200]);

      await shared.realm.admin('PUT', `/users/${shop.user.id}`, { enabled: false });
      await expect.poll(async () => (await callFrom(shop.page, '/api')).status).toBe(401);
      await shop.expectRefused('/api', 401);
      expect(shop.endings()).toEqual(['refresh_refused']);
    });

    it('steps up to the acr that a route requires, and stays there through a refresh', async () => {
      const shop = await openShop({
        client: {
          authenticationFlowBindingOverrides: { browser: await addStepUpFlow() },
          attributes: { 'acr.loa.map': JSON.stringify({ silver: 1, gold: 2 }) },
        },
        routes: [{ path: '/pay', require: { acr: 'gold' } }],
      });
      const otp = {
        type: 'otp',
        secretData: JSON.stringify({ value: OTP_SECRET }),
        credentialData: JSON.stringify({ subType: 'totp', digits: 6, period: 30, algorithm: 'HmacSHA1' }),
      };
      await shop.signIn(await shared.realm.addUser({ credentials: [{ type: 'password', value: 'alice' }, otp] }));
      const { code, loginUrl } = await shop.expectRefused('/pay', 401);
      expect(code).toBe('step_up_required');

      await shop.page.goto(shop.url + loginUrl);
      await shop.page.fill('#otp', oneTimeCode());
      await shop.page.click('#kc-login');
      expect(await shownName(shop.page)).toBe(NAME);
      expect(await shop.refresh()).toBe(200);
      expect((await shop.tokenAt('/pay')).claims.acr).toBe('gold');
    });

    it('signs in and refreshes with private_key_jwt, where signed and pushed requests are required', async () => {
      const { client, settings } = keyedClient({
        ...REQUIRES_PAR,
        'request.object.required': 'request or request_uri',
      });
      const shop = await openShop({ client, settings: { ...settings, signedRequests: true } });
      await shop.signIn();
      expect(await shop.refresh()).toBe(200);
    });

    it('fails a sign-in that outlasts its pushed request, unless par is off', async () => {
      const realm = await shared.keycloak.addRealm({ attributes: { parRequestUriLifespan: '4' } });
      const [pushed, plain] = await Promise.all([openShop({ realm }), openShop({ realm, settings: { par: false } })]);
      for (const { page, url } of [pushed, plain]) await page.goto(`${url}/bff/login`);
      await expect.poll(Date.now).toBeGreaterThan(Date.now() + 5000);
      for (const { page, user } of [pushed, plain]) await enterPassword(page, user);
      await expect.poll(() => pushed.page.innerText('body')).toContain('Invalid username or password.');
      expect(await shownName(plain.page)).toBe(NAME);
    });

    it('reads groups once the client has a scope for them, as the oauth2-proxy example needs', async () => {
      const { realm } = shared;
      const config = { 'claim.name': 'groups', 'full.path': 'false', 'id.token.claim': 'true' };
      const protocol = 'openid-connect';
      const protocolMappers = [{ name: 'groups', protocol, protocolMapper: 'oidc-group-membership-mapper', config }];
      await realm.admin('POST', '/client-scopes', { name: 'groups', protocol, protocolMappers });
      await realm.admin('POST', '/groups', { name: 'staff' });
      const guide = readFileSync(join(ROOT, 'docs/migrating.md'), 'utf8');
      const example = parse(guide.split('## From oauth2-proxy')[1].split(/```(?:yaml)?/)[1]);
      const { preset, scopes, require } = example.providers.main;
      const shop = await openShop({
        client: { defaultClientScopes: ['basic', 'profile', 'email'], optionalClientScopes: ['groups'] },
        settings: { preset, scopes, require },
        routes: [{ path: '/wiki', claimHeaders: example.routes[0].claimHeaders }],
      });
      await shop.signIn(await realm.addUser({ groups: ['staff'] }));
      await shop.tokenAt('/wiki');
      expect(shop.upstream.requests.at(-1).headers['x-forwarded-groups']).toBe('staff');
    });
  });
}
