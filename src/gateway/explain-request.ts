import { type Config, sitesOf } from '../config/parse-config.js';
import type { AccessRules, TokenRule } from '../config/resolve/resolve-access.js';
import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { indexByHost } from '../config/resolve/site-hosts.js';
import type { Requirement } from '../config/schema/access-schema.js';
import type { Endpoint } from '../endpoints/endpoint.js';
import { Endpoints } from '../endpoints/endpoints.js';
import { hostnameOf } from '../http/exchange.js';
import { parseTarget, type Target } from '../http/parse-target.js';
import { PublicUrl } from '../http/public-url.js';
import { methodNotAllowed, Refusal } from '../http/refusal.js';
import { PathMap } from '../proxy/paths.js';
import { noRoute, RouteTable } from './route-table.js';

type Line = readonly [label: string, text: string];

interface Request {
  readonly method: string;
  readonly askedHost: string;
  readonly target: string;
}

export const AUTH: Readonly<Record<AccessRules['auth'], string>> = {
  session: 'needs a session',
  bearer: 'needs a bearer token',
  'session-or-bearer': 'needs a session or a bearer token',
  optional: 'anyone may call; a session is used if there is one',
  none: 'anyone may call',
};

export const TOKENS: Readonly<Record<TokenRule['type'], string>> = {
  user: "the caller's access token",
  client: "the gateway's own token (client credentials)",
  'user-or-client': "the caller's access token, or the gateway's own for an anonymous call",
  'user-or-none': "the caller's access token, or none for an anonymous call",
  exchange: "a token obtained in exchange for the caller's (RFC 8693)",
  'on-behalf-of': 'a token obtained on behalf of the caller (Entra ID)',
  'id-token': "the caller's ID token",
  none: 'no token goes upstream',
};

const oneOf = (values: readonly string[] | undefined): string | undefined => values?.join(' or ');

/** A line for each value that is set. */
const linesOf = (label: string, values: Readonly<Record<string, string | undefined>>): Line[] =>
  Object.entries(values).flatMap(([name, value]): Line[] => (value ? [[label, `${name}: ${value}`]] : []));

/** Each rule by itself, with its wording. */
export function splitRules(requirements: readonly Requirement[]): { text: string; rule: Requirement }[] {
  return requirements.flatMap(({ roles, scopes, claims = {}, emailDomains, acr, acrs, maxAge }) => {
    const rules: [string, string | undefined, Requirement][] = [
      ['roles', oneOf(roles), { roles }],
      ['scopes', scopes?.join(' and '), { scopes }],
      ...Object.entries(claims).map(([name, values]): (typeof rules)[number] => [
        `claim ${name}`,
        oneOf(values),
        { claims: { [name]: values } },
      ]),
      ['emailDomains', oneOf(emailDomains), { emailDomains }],
      ['acr', oneOf(acr), { acr }],
      ['acrs', acrs?.join(' and '), { acrs }],
      ['maxAge', maxAge === undefined ? undefined : `${maxAge}s`, { maxAge }],
    ];
    return rules.flatMap(([name, value, rule]) => (value ? { text: `${name}: ${value}`, rule } : []));
  });
}

function describeAccess({ auth, providers, requirements, bearer }: AccessRules): Line[] {
  return [
    ['Auth', `${auth}: ${AUTH[auth]}`],
    ...linesOf('Auth', {
      provider: auth === 'none' ? undefined : oneOf(providers),
      'bearer audience': bearer && `${oneOf(bearer.audience)} (${bearer.validate})`,
    }),
    ...splitRules(requirements).map(({ text }): Line => ['Require', text]),
  ];
}

function describeRoute(route: RouteConfig, { path, query }: Target, basePath: string): Line[] {
  const { type, header, audience, resource, scopes } = route.token;
  const limits = [route.host && `host ${route.host}`, route.methods && `methods ${route.methods.join(' ')}`];
  const upstreams = route.upstreams.map((url): Line => {
    const paths = new PathMap(route, basePath, url);
    return ['Upstream', paths.name + paths.toUpstream(path) + query];
  });
  return [
    ['Route', `${route.path} (${[route.kind, `routes[${route.index}]`, ...limits].filter(Boolean).join(', ')})`],
    ...(route.addedRules ?? []).map(({ path, index }): Line => ['Route', `${path} (routes[${index}]) adds its rules`]),
    ...describeAccess(route.access),
    ['Token', `${type}: ${TOKENS[type]}`],
    ...linesOf('Token', { header, audience, resource, scopes: scopes?.join(' ') }),
    ...Object.entries(route.claimHeaders ?? {}).map(([name, claim]): Line => ['Header', `${name}: the claim ${claim}`]),
    ...Object.keys(route.requestHeaders ?? {}).map((name): Line => ['Header', `${name}: a fixed value`]),
    ...linesOf(
      'Header',
      route.assertion ? { [route.assertion.header]: `a signed assertion for ${route.assertion.audience}` } : {},
    ),
    ...(route.folder || upstreams.length > 0
      ? []
      : [['Upstream', 'chosen by the proxy in front (forward-auth)'] as const]),
    ...(route.folder ? [['Folder', `${route.folder} (GET and HEAD only; other methods get 405)`] as const] : upstreams),
  ];
}

function describeEndpoint({ path, methods, rateLimited }: Endpoint, method: string): Line[] {
  if (!methods.includes(method)) throw methodNotAllowed(methods);
  return [['Endpoint', `${path}: the gateway answers it itself${rateLimited ? ', within the rate limit' : ''}`]];
}

/** Takes the pipeline's first steps, as far as they go without a caller. Throws what the pipeline would. */
function explain(config: SiteConfig, publicUrl: PublicUrl, request: Request): Line[] {
  const { basePath } = publicUrl;
  const target = parseTarget(request.target);
  const endpoint = new Endpoints(config, basePath).find(target.path);
  if (endpoint) return describeEndpoint(endpoint, request.method);
  const { host, route } = new RouteTable(config, publicUrl, (config) => ({ config })).find({
    ...request,
    path: target.path,
  });
  if (!route) throw noRoute();
  const isRenamed = hostnameOf(host) !== hostnameOf(request.askedHost);
  const renamed: Line[] = isRenamed ? [['Host', `counts as ${host}, since no route names it`]] : [];
  return [...renamed, ...describeRoute(route.config, target, basePath)];
}

function describeRefusal(error: unknown, { basePath }: PublicUrl): Line[] {
  if (!(error instanceof Refusal)) throw error;
  const hint = error.code === 'not_found' && basePath ? ` Every path starts with ${basePath}, as publicUrl does.` : '';
  return [['Refused', `${error.status} ${error.code}: ${error.message}${hint}`]];
}

/** `URL` would tidy away the very spellings that the gateway refuses. */
function readRequest(method: string, pathOrUrl: string) {
  if (!/^[a-z][a-z-]*$/i.test(method)) throw new Refusal('bad_request', 'METHOD must be an HTTP method such as GET.');
  const [, host, rest = ''] = /^(?:https?:\/\/([^/?#\\]+))?([^#]*)/i.exec(pathOrUrl) ?? [];
  if (!host && !rest.startsWith('/')) throw new Refusal('bad_request', 'PATH must start with "/", or be a whole URL.');
  const target = rest.replace(/^\/?/, '/').replace(/[^\x21-\x7e]+/g, encodeURI);
  return { method: method.toUpperCase(), host, target };
}

/** For `coatcheck explain` and the console. Throws `bad_request` if the question itself is malformed. */
export function explainRequest(config: Config, method: string, pathOrUrl: string, host?: string): Line[] {
  const given = readRequest(method, pathOrUrl);
  const request = { ...given, askedHost: hostnameOf(host ?? given.host ?? new URL(config.publicUrl).host) };
  const site = indexByHost(sitesOf(config), (one) => one)(request.askedHost) ?? config;
  const publicUrl = new PublicUrl(site.publicUrl);
  const lines: Line[] = [['Request', `${request.method} ${request.target} on ${request.askedHost}`]];
  if (site.name) lines.push(['Site', `${site.name} (${site.publicUrl})`]);
  try {
    lines.push(...explain(site, publicUrl, request));
  } catch (error) {
    lines.push(...describeRefusal(error, publicUrl));
  }
  return lines;
}
