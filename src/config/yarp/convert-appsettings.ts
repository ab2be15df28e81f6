import { isLoopback } from '../../http/is-loopback.js';
import type { KeyPath, Problem } from '../config-error.js';
import { PathMap, type Source } from '../read/source.js';
import type { Environment } from '../read/substitute.js';
import { readHttpUrl } from '../schema/scalars.js';
import { convertRoutes } from './convert-routes.js';
import { readApis } from './read-apis.js';
import { checkHostRules, readAddress, readLog, readProvider, readSession } from './read-gateway.js';
import { type Findings, Setting } from './setting.js';

export function isAppsettings({ value }: Source): boolean {
  const has = (pattern: RegExp): boolean => Object.keys(value).some((key) => pattern.test(key));
  return has(/^(ReverseProxy|OpenIdConnect)$/i) && !has(/^(publicUrl|providers)$/);
}

function isPlainHttp(text = ''): boolean {
  const url = readHttpUrl(text);
  return url?.protocol === 'http:' && !isLoopback(url.hostname);
}

const PROVIDER_KEYS = {
  issuer: 'Authority',
  clientId: 'ClientId',
  clientSecret: 'ClientSecret',
  scopes: 'Scopes',
  logoutUrl: 'LogoutUrl',
};

/** The Coatcheck config for the YARP auth gateway's settings. Its problems point into the settings file. */
export function convertAppsettings(source: Source, env: Environment): Source {
  const findings: Findings = { problems: [], warnings: [] };
  const root = new Setting(source.value, findings);
  const gateway = root.get('Gateway');
  const oidc = root.get('OpenIdConnect');
  const address = readAddress(gateway.get('Url'));
  const provider = readProvider(oidc);
  const apis = readApis(root.get('Apis'), gateway.get('TokenExchangeStrategy'));
  const routes = convertRoutes(root.get('ReverseProxy'), apis);
  const insecure = [
    ...(isPlainHttp(address.publicUrl) ? [gateway.get('Url')] : []),
    ...(isPlainHttp(provider.issuer) ? [oidc.get('Authority')] : []),
  ];
  for (const setting of insecure) setting.warn('is plain http, so allowInsecureHttp is set; move to https');
  const value = {
    ...address,
    allowInsecureHttp: insecure.length > 0 || undefined,
    dialect: 'auth-gateway',
    providers: { main: provider },
    session: readSession(gateway.get('SessionTimeoutInMin')),
    log: readLog(root.get('Logging')),
    routes: routes.map(({ route }) => route),
  };
  if (routes.length === 0) {
    const message =
      'gives no route, so nothing is served; if the routes are in another file (GATEWAY_CONFIG), name both to `coatcheck import`';
    findings.warnings.push({ path: ['ReverseProxy'], message });
  }
  checkHostRules(root);
  root.get('$schema');
  root.warnOfUnread();
  for (const name of Object.keys(env).filter((key) => /^(Gateway|Apis|OpenIdConnect|ReverseProxy)(__|:)/i.test(key))) {
    const message = `the environment variable ${name} is not read; move it into the file, as \${VAR} if need be`;
    (/Policy$/i.test(name) ? findings.problems : findings.warnings).push({ path: [], message });
  }

  const origins = new PathMap<KeyPath>();
  origins.set(['publicUrl'], gateway.get('Url').path);
  origins.set(['session'], gateway.get('SessionTimeoutInMin').path);
  for (const [key, name] of Object.entries(PROVIDER_KEYS)) origins.set(['providers', 'main', key], oidc.get(name).path);
  routes.forEach(({ from }, index) => {
    origins.set(['routes', index], from.setting.path);
    origins.set(['routes', index, 'path'], from.setting.get('Match').get('Path').path);
    for (const kind of ['api', 'app']) origins.set(['routes', index, kind], from.cluster.destinations.path);
  });
  const trace = (problem: Problem): Problem =>
    problem.line ? problem : source.locate({ ...problem, path: origins.nearest(problem.path) ?? problem.path });
  return {
    // Drops the keys that have no value.
    value: JSON.parse(JSON.stringify(value)),
    problems: [...source.problems, ...findings.problems.map(source.locate)],
    warnings: findings.warnings.map(source.locate),
    locate: trace,
  };
}
