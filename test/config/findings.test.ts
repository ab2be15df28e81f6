import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { startGateway } from '../support/gateway.js';
import { runCli } from '../support/process.js';
import { tempFolder } from '../support/temp.js';
import { load, MINIMAL } from './fixtures.js';

const API = 'api: "http://a"';
const routes = (...entries) => `routes: [${entries.map((entry) => `{ ${entry} }`).join(', ')}]`;
const SECOND = '  second: { issuer: "https://b.example.com", clientId: b, clientSecret: b }\n';
const loadWith = (text) => load(MINIMAL + text, { withoutSecrets: true });

test.each([
  [
    routes(`path: /a, ${API}, methods: [POST, DELTE]`),
    'routes[0].methods: DELTE is no HTTP method, so no request matches it; did you mean DELETE?',
  ],
  ['policies: { staff: {} }', 'policies.staff: is empty'],
  [routes(`path: /a, ${API}, require: {}`), 'routes[0].require: is empty'],
  [routes(`path: /a, ${API}, require: { claims: {} }`), 'require.claims: is empty'],
  ['    require: {}', 'providers.main.require: is empty'],
  [routes('path: /, app: "http://a", provider: main'), 'routes[0].provider: does not ask for a sign-in'],
  [
    `    require: { roles: staff }\n${routes(`path: /a, ${API}, auth: bearer, bearer: { audience: a }`)}`,
    'binds only sign-ins',
  ],
  ['    require: { claims: { email: "*@example.com" } }', 'use emailDomains'],
  [routes(`path: /a, ${API}, require: { roles: "team-*" }`), 'is no pattern'],
  [routes(`path: "/orgs/[id]", ${API}`), 'write it as :name'],
  [routes(`path: /a, ${API}, auth: session-or-bearer`), 'accepts no token'],
  [routes(`path: /a, ${API}, tls: { serverName: a }`), 'nothing is encrypted'],
  [routes(`path: /a, ${API}, token: { type: none, audience: a }`), 'token.audience: has no effect'],
  [
    routes(`path: /a, ${API}, auth: bearer, bearer: { audience: a, validate: introspection, algorithms: ES256 }`),
    'algorithms: has no effect',
  ],
  [routes('path: /, app: ./dist, maxBodySize: 1mb'), 'maxBodySize: has no effect on a folder'],
  [routes('path: /, app: "http://a", csp: "off", cspReportOnly: true'), 'cspReportOnly: has no effect'],
  ['tls: { cert: a.pem, key: a.key, clientCertOptional: true }', 'without clientCa'],
  ['session: { ca: ca.pem }', 'session.ca: has no effect'],
  ['    privateKey: a.pem', 'privateKey: has no effect beside clientSecret'],
  ['    authorizeParams: { acr_values: mfa }', 'add require.acr'],
  ['    authorizeParams: { hd: example.com }', 'add require.claims.hd'],
  [
    SECOND + routes(`path: /a, ${API}, provider: any, auth: bearer, bearer: { audience: a, issuer: "https://c" }`),
    'sign under this name',
  ],
  [
    routes(
      'path: /admin, host: shop.example.com, app: "http://a/admin", auth: session',
      'path: /img, host: static.example.com, app: "http://a/img"',
      'path: /, app: "http://a"',
    ),
    'routes[0].host: limits these rules to shop.example.com, and on other hosts routes[2]',
  ],
  [routes(`path: "/a/:x", ${API}`, `path: "/:y/b", ${API}, require: { roles: a }`), "only one's rules apply"],
  [routes(`path: "/a/:x", ${API}`, `path: "/a/:y", ${API}, require: { roles: a }`), "only one's rules apply"],
  [
    routes(`path: /, ${API}`, 'path: /admin, require: { roles: a }', `path: /admin/x, ${API}`),
    'routes[2]: lies under routes[1]',
  ],
  [
    routes('path: /admin, host: a.test, app: "http://a/admin", auth: session', 'path: /, app: "http://a"'),
    'limits these rules to a.test',
  ],
  [routes('path: /admin, host: a.test, auth: session', 'path: /, app: "http://a"'), 'limits these rules to a.test'],
  [routes(`path: /admin, ${API}`, 'path: "/:lang/users", app: "http://a"'), 'also takes requests under routes[0]'],
])('%s loads, with the finding: %s', async (text, finding) => {
  const { config, problems } = await loadWith(text);
  expect(problems).toEqual([]);
  expect(config.findings).toEqual([expect.stringContaining(finding)]);
  expect(config.findings[0]).toMatch(/coatcheck\.yaml:\d+: /);
});

test.each([
  routes(`path: /a, ${API}, methods: [PROPFIND, QUERY]`),
  routes(`path: /a, ${API}, auth: none, token: client, provider: main`),
  routes(`path: "/v1/things:batch", ${API}`, `path: "/v1/:name", ${API}`, `path: /v1/new, ${API}`),
  '    authorizeParams: { acr_values: "idp:partner" }',
  `forwardAuth: { listen: 4180 }\n${routes('path: /', 'path: /public, auth: none', 'path: /api, kind: api', 'path: /admin, require: { roles: a }')}`,
])('%s has no finding', async (text) => {
  expect((await loadWith(text)).config.findings).toEqual([]);
});

test.each([
  [routes('path: /a, require: { roles: a }'), 'lies under no route'],
  [routes(`path: /, ${API}`, 'path: /a'), 'no rule to add'],
  [routes(`path: /, ${API}`, 'path: /a, auth: none'), 'only adds them'],
  [routes(`path: /, ${API}`, 'path: /a, auth: bearer'), 'it has auth: session'],
  [routes(`path: /, ${API}`, 'path: /a, auth: session, retries: 1'), 'retries: comes from the route'],
  [SECOND + routes(`path: /, ${API}, provider: main`, 'path: /a, provider: second'), 'none of these providers'],
  [SECOND + routes('path: /, app: "http://a"', 'path: /a, auth: session'), 'provider: is required with several'],
])('%s is refused: %s', async (text, problem) => {
  expect((await loadWith(text)).problems).toEqual([expect.stringContaining(problem)]);
});

test('a finding is a warning at start, and fails check', async () => {
  const text = `${MINIMAL.replace('https://id.example.com', 'http://localhost:1')}policies: { staff: {} }`;
  const { logs } = await startGateway(parse(text), { listen: false });
  expect(logs).toContainEqual(
    expect.objectContaining({ level: 'warn', finding: expect.stringContaining('policies.staff') }),
  );
  const { status, stdout } = await runCli(['check', '--offline'], { cwd: tempFolder({ 'coatcheck.yaml': text }) });
  expect([status, stdout]).toEqual([1, expect.stringMatching(/failed +coatcheck.yaml:7: policies.staff: is empty/)]);
});
