import type { RouteConfig } from '../config/resolve/resolve-route.js';
import { literalPrefixOf } from '../config/resolve/route-pattern.js';
import { parseUpstream } from '../http/url-parts.js';

const isUnder = (path: string, base: string): boolean =>
  path.startsWith(base) && /^([/?#]|$)/.test(path.slice(base.length));

/** The public prefix of a route, as it stands in a request. Empty for the root. */
export const prefixOf = (route: Pick<RouteConfig, 'path'>, basePath: string): string =>
  basePath + encodeURI(literalPrefixOf(route.path));

/** Translates between a route's public paths and one upstream's. Bytes after the prefix are never touched. */
export class PathMap {
  readonly origin: string;
  /** For people: the origin, or the socket. */
  readonly name: string;
  /** The part of a public path that the upstream does not see. */
  readonly stripped: string;
  readonly base: string;

  constructor(
    route: RouteConfig,
    private readonly publicBase: string,
    upstream: string,
  ) {
    const { url, socketPath } = parseUpstream(upstream);
    this.origin = url.origin;
    this.name = socketPath ? `unix:${socketPath}` : url.origin;
    this.base = url.pathname.replace(/\/+$/, '');
    // A gRPC method has no room for the gateway's own base path.
    this.stripped = route.stripPrefix ? prefixOf(route, publicBase) : route.kind === 'grpc' ? publicBase : '';
  }

  toUpstream(path: string): string {
    return this.base + path.slice(this.stripped.length) || '/';
  }

  /** `internal` holds the hosts of all the route's upstreams, since any may name another, and under either scheme. */
  toPublic(location: string, internal: readonly string[], publicOrigin: string): string {
    const [authority] = /^(?:https?:)?\/\/[^/?#\\]*/i.exec(location) ?? [''];
    const path = location.slice(authority.length);
    if (authority && !internal.includes(URL.parse(authority, this.origin)?.host ?? '')) return location;
    // An upstream that honours X-Forwarded-Prefix, or sends the user to sign in, already speaks in public paths.
    const isPublic =
      !authority && (isUnder(path, `${this.publicBase}/bff`) || (!this.base && isUnder(path, this.stripped)));
    if (isPublic || !(authority || path.startsWith('/'))) return location;
    const mapped = isUnder(path, this.base) ? this.stripped + path.slice(this.base.length) : path;
    // Browsers read "//" as the start of a host, also with a backslash or with a tab in between.
    return authority || !/^\/(?![/\\\t])/.test(mapped)
      ? `${publicOrigin}${/^[/\\]/.test(mapped) ? '' : '/'}${mapped}`
      : mapped;
  }
}
