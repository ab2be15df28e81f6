import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import { run } from '../../src/cli/explain.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';
import { startUpstream } from '../support/upstream.js';

let connections = 0;
const server = await startUpstream();
server.server.on('connection', () => connections++);
const folder = tempFolder({
  'coatcheck.yaml': `
publicUrl: https://shop.localhost/app
providers:
  main: { issuer: ${server.url}, clientId: shop, clientSecret: "\${NOT_SET_ANYWHERE}" }
policies:
  staff: { claims: { department: [sales, support] }, maxAge: 5m }
routes:
  - path: /api
    api: [${server.url}/v1, ${server.url}/v1b]
    require: { roles: [admin, clerk] }
    policy: staff
    token: { type: exchange, audience: orders }
    claimHeaders: { X-User: sub }
  - { path: /api, host: partner.localhost, api: ${server.url}/partner, auth: bearer, bearer: { audience: partners } }
  - { path: /api/prices, methods: GET, api: ${server.url}, auth: none, stripPrefix: false }
  - { path: /docs, app: ./not-built-yet }
`,
});
afterAll(() => server.stop());

const explain = (...args) => runCli(['explain', ...args], { cwd: folder });

test('it prints the route, rules, token and upstream URLs, with no secret, no network and no new file', async () => {
  expect(await explain('post', '/app/api/a%2Fb?q=1')).toMatchObject({
    status: 0,
    stderr: '',
    stdout: `Request   POST /app/api/a%2Fb?q=1 on shop.localhost
Route     /api (api, routes[0])
Auth      session: needs a session
          provider: main
Require   roles: admin or clerk
          claim department: sales or support
          maxAge: 300s
Token     exchange: a token obtained in exchange for the caller's (RFC 8693)
          audience: orders
Header    X-User: the claim sub
Upstream  ${server.url}/v1/a%2Fb?q=1
          ${server.url}/v1b/a%2Fb?q=1
`,
  });
  expect(connections).toBe(0);
  expect(readdirSync(folder)).toEqual(['coatcheck.yaml']);
});

test('--host picks a route of that host, and --config the file', async () => {
  const args = ['GET', '/app/api', '--host', 'partner.localhost', '--config', join(folder, 'coatcheck.yaml')];
  expect((await runCli(['explain', ...args])).stdout).toContain('routes[1], host partner.localhost');
});

// In this process, which saves a second each.
async function printed(method, path) {
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  await run(method, path, { config: join(folder, 'coatcheck.yaml') });
  return log.mock.calls.join('\n');
}

test.each([
  ['GET', 'https://Partner.localhost:8443/app/api/ü#top', /audience: partners \(jwt\).*\/partner\/%C3%BC$/s],
  ['GET', '/app/docs/intro', /Folder +\S+not-built-yet/],
  ['GET', '/app/bff/login', /Endpoint +\/bff\/login/],
  ['PUT', '/app/bff/login', /Refused +405/],
  ['PUT', '/app/api/prices', /Refused +405 method_not_allowed: This path takes only GET, HEAD/],
  ['GET', 'http://shop.localhost/app/docs/../api', /Refused +400 bad_request: The path holds a dot segment/],
  ['GET', '/app/API', /Refused +400 .*another letter case/],
  ['GET', '/api', /Refused +404 not_found: .*starts with \/app/],
])('it explains %s %s', async (method, path, expected) => {
  expect(await printed(method, path)).toMatch(expected);
});

test('a path that is none is bad usage', async () => {
  await expect(printed('GET', 'api')).rejects.toMatchObject({
    name: 'UsageError',
    message: expect.stringContaining('start with "/"'),
  });
});
