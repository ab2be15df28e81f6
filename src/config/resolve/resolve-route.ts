import { join } from 'node:path';
import { UNIX_SOCKET } from '../../http/url-parts.js';
import type { RouteSettings } from '../schema/route-schema.js';
import { readHttpUrl } from '../schema/scalars.js';
import { type AccessRules, isOpen, type Names, resolveAccess, resolveToken, type TokenRule } from './resolve-access.js';
import { checkHeaderNames, findHeaderClash } from './route-headers.js';
import { literalPrefixOf, type RoutePlace } from './route-pattern.js';
import type { Scope } from './scope.js';

export const KINDS = ['api', 'app', 'grpc'] as const;
type RouteKind = (typeof KINDS)[number];

type Replaced =
  RouteKind | keyof RoutePlace | 'kind' | 'auth' | 'provider' | 'require' | 'policy' | 'bearer' | 'csrf' | 'token';

export interface RouteConfig extends RoutePlace, Readonly<Omit<RouteSettings, Replaced>> {
  readonly kind: RouteKind;
  /** Empty for a folder, and for a route that serves forward-auth alone. */
  readonly upstreams: readonly string[];
  readonly folder?: string;
  readonly stripPrefix: boolean;
  readonly access: AccessRules;
  readonly token: TokenRule;
  /** The routes without a target whose rules `access` holds too. */
  readonly addedRules?: readonly RoutePlace[];
}

/** With the prefix kept, the route's files and its index.html are those under that prefix, and no others. */
export const servedFolderOf = ({ folder, stripPrefix, path }: RouteConfig, basePath: string): string | undefined =>
  folder && (stripPrefix ? folder : join(folder, basePath, literalPrefixOf(path)));

/** Whether an `app` target is meant as a server and not as a folder, even if its URL is malformed. */
export const namesServer = (target: string): boolean => /^[a-z][\w+.-]*:\/\/|^[\w.-]+:\d+|^unix:/i.test(target);

const DEFAULT_AUTH = { api: 'session', app: 'none', grpc: 'session-or-bearer' } as const;
function resolveTarget(kind: RouteKind, targets: readonly string[], scope: Scope) {
  const [first = ''] = targets;
  if (kind === 'app' && targets.length === 1 && !namesServer(first)) {
    return { upstreams: [], folder: scope.existing(kind, first, 'folder') };
  }
  if (!targets.every((url) => readHttpUrl(url) || UNIX_SOCKET.test(url))) {
    scope.report(kind, 'must be one folder, or http:// or https:// URLs with no user name, query or fragment');
  }
  const withWholePath = (url: string): string =>
    url.replace(UNIX_SOCKET, (_, path, base) => `unix:${scope.resolve(path)}${base ? `:${base}` : ''}`);
  return { upstreams: targets.map((url) => withWholePath(url.trim().replace(/(?<![/:])\/+$/, ''))) };
}

export function resolveRoute(
  settings: RouteSettings & RoutePlace,
  names: Names,
  scope: Scope,
): RouteConfig | undefined {
  const [named, second] = KINDS.filter((key) => settings[key]);
  const kind = named ?? settings.kind ?? 'app';
  if (named && settings.kind) scope.report('kind', `is for a route without a target; ${named} says it already`);
  if (second) return void scope.report(second, `is a second target beside ${kind}; keep one, or make two routes`);

  const { api, app, grpc, auth, provider, require, policy, bearer, csrf, tls, ...kept } = settings;
  const target = resolveTarget(kind, api ?? app ?? grpc ?? [], scope);
  // A route that only judges is there to keep somebody out.
  const access = resolveAccess(settings, named || kind !== 'app' ? DEFAULT_AUTH[kind] : 'session', names, scope);
  const token = resolveToken(settings.token, kind === 'app' ? 'none' : 'user', access.auth, scope);
  checkHeaderNames(settings, scope);
  for (const key of ['claimHeaders', 'assertion'] as const) {
    if (settings[key] && access.auth === 'none')
      scope.report(key, 'needs a caller, and auth is none; set auth: session or optional');
  }
  if (target.folder && token.type !== 'none') scope.report('token', 'has no use with a folder; remove it');
  if (token.type.endsWith('client') && isOpen(access) && access.providers.length > 1) {
    scope.report('provider', 'must name the one provider whose client token goes with anonymous calls');
  }
  if (Boolean(tls?.cert) !== Boolean(tls?.key)) scope.report('tls', 'needs both cert and key, or neither');
  const files = scope.at('tls');
  const route = {
    ...kept,
    ...target,
    kind,
    access,
    token,
    stripPrefix: settings.stripPrefix ?? (named !== undefined && kind !== 'grpc'),
    tls: tls && {
      ...tls,
      ca: files.file('ca', tls.ca),
      cert: files.file('cert', tls.cert),
      key: files.file('key', tls.key),
    },
  };
  const clash = findHeaderClash(route);
  if (clash) scope.report(...clash);
  return route;
}
