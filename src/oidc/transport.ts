import { isIP } from 'node:net';
import { Agent, type Dispatcher, EnvHttpProxyAgent, Pool, request } from 'undici';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { type JsonObject, parseJsonObject } from '../http/json.js';
import { reasonOf } from '../http/refusal.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { createDispatcher, explainNoReply, type Proxies, proxiesOf } from '../oauth/outbound-proxy.js';
import { MOST_REDIRECTS, REDIRECTS } from '../oauth/provider-calls.js';
import type { CredentialFiles } from './credential-files.js';
import { providerUnavailable } from './provider-errors.js';

export interface Reply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly text: string;
  readonly json?: JsonObject;
}

interface Request {
  readonly method?: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: string;
  readonly timeout?: number;
}

/** Moves a URL from under one base to under another; failing that, from one origin to the other. */
function move(url: string, from: URL, to: URL): string {
  const { origin, pathname, search } = new URL(url);
  if (origin !== from.origin) return url;
  const base = withoutEndSlash(from.pathname);
  const inside = `${pathname}/`.startsWith(`${base}/`);
  return `${to.origin}${inside ? withoutEndSlash(to.pathname) + pathname.slice(base.length) : pathname}${search}`;
}

/** Every call to a provider goes through here: its CA, its proxy, its internal address, and limits on time and size. */
export class Transport {
  /** Only for a provider that needs it, since a mesh or an ingress in between routes by `Host`. */
  sendsPublicHost = false;
  private readonly agent: Dispatcher;
  private readonly proxies?: Proxies;
  private readonly outside: URL;
  private readonly inside: URL;

  constructor(
    private readonly config: ProviderConfig,
    { ca, certificate, privateKey }: CredentialFiles,
  ) {
    const identity = certificate && config.clientAuth === 'tls' ? { cert: certificate, key: privateKey } : {};
    this.proxies = proxiesOf(config.proxy);
    this.agent = createDispatcher(
      { Agent, EnvHttpProxyAgent, Pool },
      this.proxies,
      { ca, ...identity },
      config.timeout,
    );
    this.outside = new URL(config.issuer);
    this.inside = new URL(config.backchannelUrl ?? config.issuer);
    if (this.inside.pathname === '/') this.inside.pathname = this.outside.pathname;
  }

  /** A provider that builds its URLs from the request names its internal address, which no browser reaches. */
  publicForm(url: string): string {
    return move(url, this.inside, this.outside);
  }

  isInternal(url: string): boolean {
    return this.inside.host !== this.outside.host && URL.parse(url)?.host === this.inside.host;
  }

  /** Where a link in the reply to `from` leads, unless that is another origin. */
  sameOrigin(link: string, from: string): string | undefined {
    const url = URL.parse(link, from)?.href;
    const originOf = (one: string): string => new URL(this.publicForm(one)).origin;
    return url && originOf(url) === originOf(from) ? url : undefined;
  }

  /** Resolves with any reply, whatever its status. */
  async send(
    url: string,
    { method = 'GET', headers, body, timeout = this.config.timeout }: Request = {},
  ): Promise<Reply> {
    const target = move(url, this.outside, this.inside);
    const forwarded = this.config.backchannelUrl && {
      'x-forwarded-host': this.outside.host,
      'x-forwarded-proto': this.outside.protocol.slice(0, -1),
    };
    const isRenamed = this.sendsPublicHost && new URL(target).origin === this.inside.origin;
    const { hostname } = this.inside;
    try {
      const reply = await request(target, {
        dispatcher: this.agent,
        method,
        headers: {
          accept: 'application/json',
          ...headers,
          ...forwarded,
          ...(isRenamed && { host: this.outside.host }),
          'user-agent': 'coatcheck',
        },
        // undici would check the certificate against `Host`.
        ...(isRenamed && !isIP(hostname) && { servername: hostname }),
        body,
        signal: AbortSignal.timeout(timeout),
      });
      const text = await reply.body.text();
      return { status: reply.statusCode, headers: reply.headers, text, json: parseJsonObject(text) };
    } catch (error) {
      const late = error instanceof Error && error.name === 'TimeoutError';
      const cause = late ? `no complete answer within ${timeout} ms` : reasonOf(error);
      const reason = explainNoReply(error, cause, this.proxies, `providers.${this.config.name}.proxy`);
      throw Object.assign(providerUnavailable(`${target}: ${reason}`), { cause: error });
    }
  }

  /** For a public document, which may have moved within its origin. */
  async get(url: string, redirectsLeft = MOST_REDIRECTS): Promise<Reply> {
    const reply = await this.send(url);
    const { location } = reply.headers;
    const next = REDIRECTS.includes(reply.status) && location && this.sameOrigin(String(location), url);
    return next && redirectsLeft > 0 ? this.get(next, redirectsLeft - 1) : reply;
  }

  async getJson(url: string): Promise<JsonObject> {
    const { status, json } = await this.get(url);
    if (status === 200 && json) return json;
    const note = REDIRECTS.includes(status) ? ', a redirect to another origin or in a loop' : '';
    throw providerUnavailable(
      `${url}: answered ${status === 200 ? 'with no JSON object' : `with status ${status}${note}`}`,
    );
  }
}
