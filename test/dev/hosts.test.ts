import { decodeJwt } from 'jose';
import { expect, it } from 'vitest';
import { atEnd } from '../support/cleanup.js';
import { startDev } from '../support/dev.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';
import { Visitor } from '../support/visitor.js';

const upstream = await startUpstream();
const visitor = new Visitor();
atEnd(() => Promise.all([upstream.stop(), visitor.close()]));
const cwd = tempFolder({
  'coatcheck.yaml': `
publicUrl: https://portal.example.com
providers:
  main: { issuer: https://id.example.com, clientId: portal, clientSecret: "\${SECRET}" }
routes:
  - { host: Portal.example.com, path: /, app: ${upstream.url}/portal, auth: session }
  - { host: Wiki.example.net, path: /, app: ${upstream.url}/wiki, auth: session, assertion: { audience: wiki } }
  - { host: wiki.example.net, path: /admin, require: { roles: nobody } }
  - { host: '*.teams.example.net', path: /, app: ${upstream.url}/team, auth: session }
  - { host: static.example.com, path: /, app: ${upstream.url}/static }
sites:
  Partners:
    publicUrl: https://partners.example.org
    tls: { cert: absent.pem, key: absent.key }
    session: { idleTimeout: 15m }
    providers:
      main: { issuer: https://id.example.org, clientId: partners, clientSecret: "\${OTHER}" }
    routes:
      - { host: partners.example.org, path: /, app: ${upstream.url}/partners, auth: session }
      - { host: files.example.org, path: /, app: ${upstream.url}/files, auth: session }
`,
});
const { url, port, process: child } = await startDev(['coatcheck.yaml'], { cwd });
const at = (host, path) => `http://${host}.localhost:${port}${path}`;

/** Gives what the upstream saw, and whether a password was asked for on the way. */
async function visit(target) {
  const first = await visitor.navigate(target);
  const page = await visitor.answerProvider(first);
  expect([page.status, page.url]).toEqual([200, target]);
  return { ...page.json(), asked: page !== first };
}

it('serves each further host at HOST.localhost, with one sign-in and its own rules', async () => {
  const wiki = await visit(at('wiki.example.net', '/page?a=1'));
  expect(wiki).toMatchObject({ url: '/wiki/page?a=1', asked: true });
  expect(decodeJwt(wiki.headers['x-coatcheck-assertion'])).toMatchObject({ iss: url, sub: 'alice' });
  expect(await visit(`${url}/page`)).toMatchObject({ url: '/portal/page', asked: false });
  expect(await visit(at('red.teams.example.net', '/page'))).toMatchObject({ url: '/team/page', asked: false });
  expect(await visit(at('static.example.com', '/page'))).toMatchObject({ url: '/static/page', asked: false });
  expect((await visitor.call(`${url}/page`, { headers: { host: 'static.example.com' } })).json().url).toBe(
    '/static/page',
  );
  expect((await visitor.navigate(at('wiki.example.net', '/admin'))).status).toBe(403);
  expect(upstream.requests.map((request) => request.url)).not.toContain('/wiki/admin');
});

it('serves a further site at NAME.localhost, with a sign-in of its own', async () => {
  expect(await visit(at('partners', '/page'))).toMatchObject({ url: '/partners/page', asked: true });
  expect(await visit(at('files.example.org', '/page'))).toMatchObject({ url: '/files/page', asked: false });
});

it('says where they are', () => {
  for (const host of ['partners', 'wiki.example.net']) expect(child.stdout).toContain(`${host}.localhost`);
});

it("tells a mistake in a public host's route once", async () => {
  const folder = tempFolder({ 'bad.yaml': 'routes:\n  - { host: a.example.com, path: /, app: ., nope: 1 }\n' });
  const { output } = await runCli(['dev', 'bad.yaml'], { cwd: folder });
  expect(output.trim().split('\n')).toEqual([expect.stringContaining('bad.yaml:2: routes[0].nope')]);
});
