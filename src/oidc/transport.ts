import { isIP } from 'node:net';
import { Agent, request } from 'undici';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { type JsonObject, parseJsonObject } from '../http/json.js';
import { reasonOf } from '../http/refusal.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { LARGEST_REPLY } from '../oauth/provider-calls.js';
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

/** Every call to a provider goes through here: its CA, its internal address, and limits on time and size. */
export class Transport {
  /** Only for a provider that needs it, since a mesh or an ingress in between routes by `Host`. */
  sendsPublicHost = false;
  private readonly agent: Agent;
  private readonly outside: URL;
  private readonly inside: URL;

  constructor(
    private readonly config: ProviderConfig,
    { ca, certificate, privateKey }: CredentialFiles,
  ) {
    const identity = certificate && config.clientAuth === 'tls' ? { cert: certificate, key: privateKey } : {};
    this.agent = new Agent({ connect: { ca, ...identity }, maxResponseSize: LARGEST_REPLY, autoSelectFamily: true });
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
      throw Object.assign(providerUnavailable(`${target}: ${cause}`), { cause: error });
    }
  }

  async getJson(url: string): Promise<JsonObject> {
    const { status, json } = await this.send(url);
    if (status === 200 && json) return json;
    throw providerUnavailable(`${url}: answered ${status === 200 ? 'with no JSON object' : `with status ${status}`}`);
  }
}
