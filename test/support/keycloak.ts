// A real Keycloak on loopback, and realms made from the one in deploy/compose.
import { randomUUID } from 'node:crypto';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { folderOf } from '../../scripts/programs.mjs';
import { atEnd } from './cleanup.js';
import { freePort } from './ports.js';
import { ROOT, startProcess } from './process.js';
import { requireProgram } from './programs.js';
import { tempFolder } from './temp.js';

export const KEYCLOAK_PROGRAMS = ['keycloak', 'java', 'chromium'];
/** For a busy machine. */
export const START_TIMEOUT = 600_000;
export const CLIENT_SECRET = 'a-client-secret-for-tests';

const ADMIN = { username: 'admin', password: 'admin-for-tests' };
const COMPOSE_REALM = readFileSync(join(ROOT, 'deploy/compose/shop-realm.json'), 'utf8');

/** Starts it as the compose file does. It rebuilds itself in its own folder, so it runs from a copy. */
async function launch() {
  const home = tempFolder({ 'data/import/shop-realm.json': COMPOSE_REALM });
  cpSync(folderOf('keycloak'), home, { recursive: true });
  const port = await freePort();
  const flags = ['--import-realm', '--features=ssf', '--http-host=127.0.0.1', `--http-port=${port}`];
  const server = startProcess(join(home, 'bin/kc.sh'), ['start-dev', ...flags], {
    env: {
      JAVA: requireProgram('java'),
      // The optimizing compiler costs a short run more than it saves.
      JAVA_OPTS_APPEND: '-XX:TieredStopAtLevel=1',
      KC_BOOTSTRAP_ADMIN_USERNAME: ADMIN.username,
      KC_BOOTSTRAP_ADMIN_PASSWORD: ADMIN.password,
      OIDC_CLIENT_SECRET: CLIENT_SECRET,
    },
  });
  atEnd(() => server.stop());
  const url = `http://127.0.0.1:${port}`;
  await server.waitUntil('its realm', async () => (await fetch(`${url}/realms/shop`)).ok, START_TIMEOUT);
  return url;
}

async function postForm(url: string, fields: Record<string, string>) {
  const reply = await fetch(url, { method: 'POST', body: new URLSearchParams(fields) });
  return { status: reply.status, ...(await reply.json()) };
}

/** Calls the admin API under /admin/realms. Gives the reply's JSON, or the id of what was made. */
function adminApi(url: string) {
  let login = { token: '', until: 0 };
  return async (method: string, path: string, body?: unknown) => {
    if (Date.now() > login.until) {
      const grant = { grant_type: 'password', client_id: 'admin-cli', ...ADMIN };
      const { access_token: token } = await postForm(`${url}/realms/master/protocol/openid-connect/token`, grant);
      login = { token, until: Date.now() + 30_000 };
    }
    const reply = await fetch(`${url}/admin/realms${path}`, {
      method,
      headers: { authorization: `Bearer ${login.token}`, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
    const text = await reply.text();
    if (!reply.ok) throw new Error(`Keycloak answered ${method} ${path} with ${reply.status}: ${text}`);
    return text ? JSON.parse(text) : reply.headers.get('location')?.split('/').at(-1);
  };
}

const overlay = (base, changes) => ({ ...base, ...changes, attributes: { ...base.attributes, ...changes.attributes } });

function realmAt(url: string, api: ReturnType<typeof adminApi>, name: string) {
  const issuer = `${url}/realms/${name}`;
  const admin = (method: string, path: string, body?: unknown) => api(method, `/${name}${path}`, body);
  const { clients, users } = JSON.parse(COMPOSE_REALM);

  return {
    name,
    issuer,
    admin,
    endpoint: (path: string) => `${issuer}/protocol/openid-connect/${path}`,

    /** Posts to an endpoint such as `token`, as that client. Gives the status beside the reply's fields. */
    ask: (path: string, clientId: string, fields: Record<string, string>) =>
      postForm(`${issuer}/protocol/openid-connect/${path}`, {
        client_id: clientId,
        client_secret: CLIENT_SECRET,
        ...fields,
      }),

    /** The compose realm's client, moved to `publicUrl`, with `changes` laid over it. `config` is for `providers`. */
    async addClient(publicUrl: string, changes = {}) {
      const moved = JSON.stringify(clients[0])
        .replaceAll('http://localhost:8080', publicUrl)
        .replaceAll('http://gateway:8080', publicUrl.replace('localhost', '127.0.0.1'));
      const client = overlay(
        { ...JSON.parse(moved), clientId: `shop-${randomUUID()}`, secret: CLIENT_SECRET },
        changes,
      );
      const { clientId } = client;
      const id = await admin('POST', '/clients', client);
      return { id, clientId, config: { preset: 'keycloak', issuer, clientId, clientSecret: CLIENT_SECRET } };
    },

    /** One like the compose realm's, with its password, under a name of its own. */
    async addUser(changes = {}) {
      const username = `alice-${randomUUID()}`;
      const user = { ...users[0], username, email: `${username}@example.com`, ...changes };
      const id = await admin('POST', '/users', user);
      return {
        id,
        username: user.username,
        password: user.credentials[0].value,
        sessions: () => admin('GET', `/users/${id}/sessions`),
      };
    },

    /** Makes a role of the realm, or of `client`, and gives it to the user. Returns a way to take it back. */
    async grantRole(user: { id: string }, role: string, client?: { id: string }) {
      const owner = client ? `/clients/${client.id}` : '';
      await admin('POST', `${owner}/roles`, { name: role });
      const roles = [await admin('GET', `${owner}/roles/${role}`)];
      const mappings = `/users/${user.id}/role-mappings${owner || '/realm'}`;
      await admin('POST', mappings, roles);
      return () => admin('DELETE', mappings, roles);
    },
  };
}

/**
 * A start takes about a minute, so call this in one test file only, which loads the suites that need it.
 * KEYCLOAK_URL names one on loopback that is running already, started with the flags and variables of `launch`.
 */
export async function startKeycloak() {
  const url = process.env.KEYCLOAK_URL ?? (await launch());
  const api = adminApi(url);
  return {
    url,
    /** As Keycloak imported it from the file. */
    composeRealm: realmAt(url, api, 'shop'),

    /** The compose realm's settings under a new name, with `changes` laid over them, and no client or user yet. */
    async addRealm(changes = {}) {
      const realm = `shop-${randomUUID()}`;
      await api('POST', '', overlay({ ...JSON.parse(COMPOSE_REALM), realm, clients: [], users: [] }, changes));
      // A new realm's admin roles are only in a new token.
      return realmAt(url, adminApi(url), realm);
    },
  };
}

export type Keycloak = Awaited<ReturnType<typeof startKeycloak>>;

/** A protocol mapper that puts a client into the `aud` of access tokens. */
export const audienceMapper = (clientId: string) => ({
  name: `audience ${clientId}`,
  protocol: 'openid-connect',
  protocolMapper: 'oidc-audience-mapper',
  config: { 'included.client.audience': clientId, 'access.token.claim': 'true', 'introspection.token.claim': 'true' },
});

/** Fills in the sign-in page that `page` shows or is about to. */
export async function enterPassword(page: Page, { username, password }: { username?: string; password: string }) {
  if (username) await page.fill('#username', username);
  await page.fill('#password', password);
  await page.click('#kc-login');
}
