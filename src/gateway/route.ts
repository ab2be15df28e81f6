import { AsyncResource } from 'node:async_hooks';
import type { Caller } from '../access/caller.js';
import { Guard } from '../access/guard.js';
import { resourcePathOf } from '../access/protected-resource.js';
import { type RouteConfig, servedFolderOf } from '../config/resolve/resolve-route.js';
import { compressReply } from '../hosting/compress-reply.js';
import { Folder } from '../hosting/folder.js';
import { redirectForSlash } from '../hosting/redirect-for-slash.js';
import { SecurityHeaders } from '../hosting/security-headers.js';
import type { Exchange } from '../http/exchange.js';
import { isTopLevelGet } from '../http/fetch-metadata.js';
import type { HeaderList } from '../http/header-list.js';
import { keepPrivate } from '../http/keep-private.js';
import { Refusal } from '../http/refusal.js';
import { requestedUrlOf } from '../http/requested-url.js';
import { createNonce } from '../http/secrets.js';
import { type Call, type Destination, forward } from '../proxy/forward.js';
import { prefixOf } from '../proxy/paths.js';
import { Pool } from '../proxy/pool.js';
import type { HeaderFilter } from '../proxy/request-headers.js';
import type { Credential } from '../tokens/credentials.js';
import { TokenRequest } from '../tokens/token-request.js';
import { Assertions } from './assertions.js';
import { claimHeadersOf } from './claim-headers.js';
import type { Resource } from './pipeline.js';
import type { SiteRuntime } from './site-runtime.js';
import { TokenCall } from './token-call.js';

/** A configured route, with everything about it prepared at start-up. */
export class Route implements Resource {
  readonly name: string;
  readonly guard: Guard;
  readonly token: TokenRequest;
  readonly readsClaims: boolean;
  readonly pool: Pool;
  private readonly assertions?: Assertions;
  private readonly claimHeaders: readonly (readonly [string, string])[];
  private readonly fixedHeaders: HeaderList;
  private readonly prefix: string;
  private readonly security: SecurityHeaders;
  private readonly destination: Destination;
  private readonly folder?: Folder;

  constructor(
    readonly config: RouteConfig,
    private readonly site: SiteRuntime,
    readonly filter: HeaderFilter,
    /** The route that this one adds rules to, whose connections and files it shares. */
    base?: Route,
  ) {
    const { mainUrl: publicUrl, providers, telemetry } = site;
    const { privateFiles } = site.shared;
    const { host = '', path } = config.addedRules?.at(-1) ?? config;
    this.assertions = config.assertion && new Assertions(config.assertion, publicUrl.href, site.assertionKeys);
    this.name = host + path;
    // The metadata is that of the route which has `bearer`, which a route with further rules may lie under.
    const resourcePath =
      base?.guard.resourcePath ??
      (config.access.bearer?.resourceMetadata ? resourcePathOf(publicUrl.basePath, path) : undefined);
    this.guard = new Guard(config.kind === 'app' ? 'pages' : 'api', config.access, site, resourcePath);
    this.token = new TokenRequest(config.token);
    this.claimHeaders = Object.entries(config.claimHeaders ?? {}).map(([header, claim]) => [
      header.toLowerCase(),
      claim,
    ]);
    this.fixedHeaders = Object.entries(config.requestHeaders ?? {}).flatMap(([name, value]) => [
      name.toLowerCase(),
      value,
    ]);
    this.prefix = prefixOf(config, publicUrl.basePath);
    this.readsClaims =
      config.access.requirements.length > 0 || this.claimHeaders.length > 0 || Boolean(config.assertion);
    this.security = new SecurityHeaders(config, publicUrl, [...providers.values()], site.hasFurtherHosts);
    this.pool = base?.pool ?? new Pool(config, publicUrl.basePath, telemetry.log);
    const folder = servedFolderOf(config, publicUrl.basePath);
    this.folder = base?.folder ?? (folder ? new Folder(folder, config, privateFiles, this.security) : undefined);
    this.destination = { route: config, publicUrl, pool: this.pool, filter, bindsDevices: Boolean(site.deviceBinding) };
  }

  /** The second half of every outbound request, for the proxy and for forward-auth: all that we add but the token. */
  ownHeaders(caller: Caller | undefined): HeaderList {
    if (!caller || !this.readsClaims) return [...this.fixedHeaders];
    const headers = [...this.fixedHeaders, ...claimHeadersOf(caller.claims, this.claimHeaders)];
    if (this.assertions) headers.push(this.assertions.header, this.assertions.for(caller));
    return headers;
  }

  tokenCall(exchange: Exchange, credential: Credential | undefined): TokenCall {
    return new TokenCall(credential, exchange.method, this.token.header);
  }

  private hasOtherRules({ askedHost, isHostRelayed }: Exchange, path: string): boolean {
    const { route } = this.site.routes.find({ method: 'GET', askedHost, isHostRelayed, path });
    if (!route || route.folder !== this.folder) return false;
    return route.config.addedRules?.some((rule) => !this.config.addedRules?.includes(rule)) ?? false;
  }

  deliver(exchange: Exchange, caller: Caller | undefined, credential: Credential | undefined): void | Promise<void> {
    const { config, folder, pool } = this;
    if (config.timeouts.idle) exchange.reply.idle = config.timeouts.idle;
    if (folder) return this.serveFolder(folder, exchange, caller);
    const [upstream] = pool.upstreams;
    if (!upstream)
      throw new Refusal(
        'not_found',
        'This route has no target. The proxy in front must send such requests on by itself.',
      );
    // The app takes this for its root, and its relative links would miss the prefix.
    const isBarePrefix = config.kind === 'app' && exchange.path === upstream.paths.stripped && !upstream.paths.base;
    return isBarePrefix && isTopLevelGet(exchange)
      ? redirectForSlash(exchange)
      : this.proxy(exchange, caller, credential);
  }

  private serveFolder(folder: Folder, exchange: Exchange, caller: Caller | undefined): Promise<void> {
    const { prefix } = this;
    const { cookies, config } = this.site;
    return folder.serve(exchange, {
      rest: exchange.path.slice(prefix.length),
      hasOtherRules:
        config.ruleRoutes.length > 0 ? (rest) => this.hasOtherRules(exchange, prefix + rest || '/') : undefined,
      isProtected: caller !== undefined,
      ...(config.dialect === 'blazor' && {
        xsrfToken: cookies.xsrfToken(exchange),
        retryUrl: cookies.mayBeWithheld(exchange) ? requestedUrlOf(exchange) : undefined,
      }),
    });
  }

  private proxy(exchange: Exchange, caller: Caller | undefined, credential: Credential | undefined): Promise<void> {
    const { config, security, site } = this;
    const ours = this.ownHeaders(caller);
    // Proxied HTML is never stamped, which would bless injected scripts too. Next.js reads the nonce from the policy.
    const nonce = security.usesNonce ? createNonce() : undefined;
    if (nonce) ours.push(security.policyHeader, security.policy(nonce), 'x-nonce', nonce);
    const tokenCall = this.tokenCall(exchange, credential);
    const call: Call = {
      addHeaders(headers, origin, path) {
        for (const text of ours) headers.push(text);
        tokenCall.present(headers, origin, path);
      },
      judge: (status, headers, rewind) => tokenCall.judge(status, headers, rewind),
      finishHeaders(status, headers) {
        const secured = security.addTo(headers, status, nonce);
        const complete = caller ? keepPrivate(secured, credential !== undefined) : secured;
        return config.compress && config.kind !== 'grpc' ? compressReply(exchange, status, complete) : complete;
      },
    };
    const { tracing } = site.telemetry;
    if (!tracing) return forward(exchange, this.destination, call);
    return tracing.span(`upstream ${this.name}`, () => {
      ours.push(...Object.entries(tracing.headers()).flat());
      // Replies are handled in batches, and a refresh that one causes belongs to its own trace.
      return forward(exchange, this.destination, { ...call, judge: AsyncResource.bind(call.judge) });
    });
  }
}
