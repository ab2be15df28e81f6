import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { createServer } from 'node:tls';
import { describe, expect, it, onTestFinished } from 'vitest';
import { createCa } from '../support/certificates.js';
import { freePort } from '../support/ports.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';
import { keyedClient, shared } from './keycloak-shop.js';

const PUBLIC_URL = 'http://localhost:8080';

async function check({ realm = shared.realm, client = {}, settings = {} } = {}) {
  const { config } = await realm.addClient(PUBLIC_URL, client);
  const file = { publicUrl: PUBLIC_URL, providers: { main: { ...config, ...settings } } };
  const cwd = tempFolder({ 'coatcheck.json': JSON.stringify(file) });
  const { status, output } = await runCli(['check', join(cwd, 'coatcheck.json')], { cwd });
  return { status, output };
}

const ELSEWHERE = { redirectUris: ['http://localhost:8080/elsewhere'] };
const REDIRECT = /failed +The provider does not know the redirect URI/;
// Keycloak refuses the pushed request too, which must not be blamed on PAR.
const SECRET = /failed +The provider refuses the client's secret(?!.*PAR endpoint)/s;
const issuerWith = (from: string | RegExp, to: string) => ({
  settings: { issuer: shared.realm.issuer.replace(from, to) },
});

export function describeCheck() {
  describe('coatcheck check', () => {
    it.each([
      ['a good secret', () => ({}), 0, /ok +It accepts the client's secret.*ok +It knows the redirect URI/s],
      ['a good key', keyedClient, 0, /ok +It accepts the client's key/],
      ['what it cannot tell', () => ({}), 0, /unknown +The clocks were not.*unknown +Whether a slow sign-in/s],
      ['a final slash', () => issuerWith(/$/, '/'), 0, /warning .*by a final slash/],
      ['a wrong path', () => issuerWith('/realms', '/auth/realms'), 1, /failed +Discovery failed.*any realm/s],
      ['a wrong secret', () => ({ settings: { clientSecret: 'wrong' } }), 1, SECRET],
      ['an unknown client', () => ({ settings: { clientId: 'nobody' } }), 1, SECRET],
      ['a wrong key', () => ({ ...keyedClient(), settings: keyedClient().settings }), 1, /refuses the client's key/],
      [
        'a secret that is wanted in another way',
        () => ({ client: { attributes: { 'client.secret.authentication.allowed.method': 'client_secret_basic' } } }),
        1,
        /clientAuth to basic/,
      ],
      ['an unregistered redirect URI', () => ({ client: ELSEWHERE }), 1, REDIRECT],
      ['the same without PAR', () => ({ client: ELSEWHERE, settings: { par: false } }), 1, REDIRECT],
      ['an unknown scope', () => ({ settings: { scopes: 'orders' } }), 1, /failed .*refuses the sign-in.*scope/],
      ['offline_access', () => ({ settings: { preset: undefined } }), 0, /warning +The scope offline_access/],
    ])('judges %s', async (_, options, status, finding) => {
      expect(await check(options())).toEqual({ status, output: expect.stringMatching(finding) });
    });

    it('finds a realm without keys', async () => {
      const realm = await shared.keycloak.addRealm();
      const keys = await realm.admin('GET', '/components?type=org.keycloak.keys.KeyProvider');
      for (const { id } of keys) await realm.admin('DELETE', `/components/${id}`);
      expect(await check({ realm })).toEqual({ status: 1, output: expect.stringContaining('holds no keys') });
    });

    it('finds an issuer on another host, and an untrusted certificate', async () => {
      const ca = createCa();
      const port = await freePort();
      const inner = Number(new URL(shared.keycloak.url).port);
      const front = createServer(ca.issueServer(), (socket) =>
        pipeline(socket, connect(inner, '127.0.0.1'), socket, () => {}),
      );
      await once(front.listen(port, '127.0.0.1'), 'listening');
      onTestFinished(() => void front.close());
      const frontendUrl = `https://localhost:${port}`;
      const realm = await shared.keycloak.addRealm({ attributes: { frontendUrl } });
      const issuer = `${frontendUrl}/realms/${realm.name}`;

      expect(await check({ realm })).toEqual({ status: 1, output: expect.stringContaining(`issuer to ${issuer}.`) });
      const untrusted = await check({ realm, settings: { issuer } });
      expect(untrusted).toEqual({ status: 1, output: expect.stringContaining('The certificate is not trusted') });
      expect((await check({ realm, settings: { issuer, ca: ca.certFile } })).status).toBe(0);
    });
  });
}
