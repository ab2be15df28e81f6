import { isLoopback } from '../http/is-loopback.js';
import { asText, isJsonObject, type JsonObject, parseJsonObject } from '../http/json.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { toSearchParams, withoutEndSlash } from '../http/url-parts.js';
import {
  createDispatcher,
  explainNoReply,
  isProxyUrl,
  PROXY_URL,
  type Proxies,
  proxiesOf,
} from '../oauth/outbound-proxy.js';
import {
  FAILED_DISCOVERY_STANDS_FOR,
  LARGEST_REPLY,
  MOST_REDIRECTS,
  REDIRECTS,
  REDISCOVER_AFTER,
  usualClientAuth,
} from '../oauth/provider-calls.js';
import { readMilliseconds, readText } from './check-options.js';

type Fetch = (url: string, init: RequestInit) => Promise<Response>;

export interface IssuerOptions {
  /** Discovery starts here. */
  readonly issuer: string;
  /** Where the discovery document is, if not under the issuer. */
  readonly discoveryUrl?: string;
  /** A URL, `env` for HTTPS_PROXY, HTTP_PROXY and NO_PROXY, or `off`. By default `env` under NODE_USE_ENV_PROXY=1. */
  readonly proxy?: string;
  /** The provider's private certificate authority, as PEM text. */
  readonly ca?: string;
  /** How long to wait for the provider, in milliseconds. The default is 10 s. */
  readonly timeout?: number;
  /** For calls to the provider: the place for a client certificate or an internal address. */
  readonly fetch?: Fetch;
  /** Plain http is otherwise for loopback only. */
  readonly allowInsecureHttp?: boolean;
}

export interface Client {
  readonly clientId: string;
  readonly clientSecret?: string;
  readonly clientAuth?: 'post' | 'basic';
}

export interface Answer {
  readonly status: number;
  readonly json?: JsonObject;
  readonly location?: string | null;
}

export const ISSUER_KEYS = ['issuer', 'discoveryUrl', 'proxy', 'ca', 'timeout', 'fetch', 'allowInsecureHttp'];

export const outage = (reason: string): Refusal =>
  new Refusal('provider_unavailable', 'The identity provider cannot be reached.', { reason });

async function readJson({ body }: Response): Promise<JsonObject | undefined> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body ?? []) {
    size += chunk.length;
    if (size > LARGEST_REPLY) throw new Error(`the reply is over ${LARGEST_REPLY} bytes`);
    chunks.push(chunk);
  }
  return parseJsonObject(Buffer.concat(chunks).toString());
}

/** `fetch` wraps a failure once, and a proxy's refusal twice. */
function rootCauseOf(error: unknown): unknown {
  const inner = (outer: unknown): unknown => (outer as Error | undefined)?.cause ?? outer;
  return inner(inner(error));
}

function readProxies({ proxy, ca, fetch }: IssuerOptions): Proxies | undefined {
  if (fetch && (proxy !== undefined || ca !== undefined)) {
    throw new TypeError('With a fetch of your own, proxy and ca have no effect. Set them up in that fetch.');
  }
  if (proxy !== undefined && proxy !== 'env' && proxy !== 'off' && !isProxyUrl(proxy)) {
    throw new TypeError(`proxy must be env, off, or ${PROXY_URL}.`);
  }
  return fetch ? undefined : proxiesOf(proxy);
}

/** undici is loaded only here, so that a service which needs none of this runs without it. */
async function fetchThrough(proxies: Proxies | undefined, ca: string | undefined, timeout: number): Promise<Fetch> {
  const undici = await import('undici');
  const dispatcher = createDispatcher(undici, proxies, { ca }, timeout);
  return (url, init) => (undici.fetch as unknown as Fetch)(url, Object.assign({ dispatcher }, init));
}

/** A provider, reached with `fetch` alone. Nothing is asked of it before the first need. */
export class Issuer {
  private readonly timeout: number;
  private readonly proxies?: Proxies;
  private ownFetch?: Promise<Fetch>;
  private known?: JsonObject;
  private discovery?: Promise<JsonObject>;
  private discoverAt = 0;

  constructor(private readonly options: IssuerOptions) {
    this.timeout = readMilliseconds('timeout', options.timeout ?? 10_000);
    this.proxies = readProxies(options);
    const { issuer, discoveryUrl = issuer } = options;
    for (const [key, url] of Object.entries({ issuer, discoveryUrl })) {
      if (this.isSafe(readText(key, url))) continue;
      throw new TypeError(`${key} must be an https URL. Plain http is for loopback, or needs allowInsecureHttp.`);
    }
  }

  /** The last good discovery document, which outlasts an outage. */
  async metadata(): Promise<JsonObject> {
    if (!this.discovery || performance.now() >= this.discoverAt) {
      this.discoverAt = performance.now() + REDISCOVER_AFTER;
      this.discovery = this.discover();
      this.discovery.catch(() => {
        this.discoverAt = performance.now() + FAILED_DISCOVERY_STANDS_FOR;
      });
    }
    return this.known ?? this.discovery;
  }

  /** The keys at `url`, or else at the one that discovery names. */
  async keys(url?: string): Promise<{ keys: JsonObject[] }> {
    const { keys } = await this.getJson(url ?? (await this.urlOf('jwks_uri')));
    if (!Array.isArray(keys)) throw outage(`${url ?? `the jwks_uri of ${this.options.issuer}`} holds no keys`);
    return { keys: keys.filter(isJsonObject) };
  }

  async post(endpoint: string, client: Client, fields: Readonly<Record<string, string | undefined>>): Promise<Answer> {
    const url = await this.urlOf(endpoint);
    const { clientId, clientSecret, clientAuth = usualClientAuth(await this.offeredClientAuth()) } = client;
    const isBasic = clientSecret !== undefined && clientAuth === 'basic';
    const pair = `${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret ?? '')}`;
    const headers = isBasic ? { authorization: `Basic ${btoa(pair)}` } : undefined;
    const body = toSearchParams({ ...fields, ...(!isBasic && { client_id: clientId, client_secret: clientSecret }) });
    return this.send(url, { method: 'POST', headers, body });
  }

  private async offeredClientAuth(): Promise<unknown[]> {
    return [(await this.metadata()).token_endpoint_auth_methods_supported].flat();
  }

  private async discover(): Promise<JsonObject> {
    const issuer = withoutEndSlash(this.options.issuer);
    const document = await this.getJson(this.options.discoveryUrl ?? `${issuer}/.well-known/openid-configuration`);
    const named = asText(document.issuer) ?? 'nothing';
    // OIDC Discovery §4.3
    if (withoutEndSlash(named) !== issuer) throw outage(`the provider calls itself ${named}, but issuer is ${issuer}`);
    this.known = document;
    return document;
  }

  private async urlOf(endpoint: string): Promise<string> {
    const url = asText((await this.metadata())[endpoint]);
    if (!url) throw outage(`${this.options.issuer} names no ${endpoint}`);
    if (!this.isSafe(url)) throw outage(`the ${endpoint} of ${this.options.issuer} is no https URL`);
    return url;
  }

  private isSafe(text: string): boolean {
    const url = URL.parse(text);
    if (url?.protocol !== 'http:') return url?.protocol === 'https:';
    return this.options.allowInsecureHttp === true || isLoopback(url.hostname);
  }

  private async getJson(url: string, redirectsLeft = MOST_REDIRECTS): Promise<JsonObject> {
    const { status, json, location } = await this.send(url);
    const next = REDIRECTS.includes(status) && location ? URL.parse(location, url) : undefined;
    if (next?.origin === new URL(url).origin && redirectsLeft > 0) return this.getJson(next.href, redirectsLeft - 1);
    if (status !== 200 || !json) throw outage(`${url}: answered ${status === 200 ? 'with no JSON object' : status}`);
    return json;
  }

  private async chooseFetch(): Promise<Fetch> {
    const { fetch = globalThis.fetch, ca, proxy } = this.options;
    // Under NODE_USE_ENV_PROXY the global one may use a proxy by itself.
    if (!this.proxies && !ca && proxy !== 'off') return fetch;
    this.ownFetch ??= fetchThrough(this.proxies, ca, this.timeout);
    return this.ownFetch;
  }

  private async send(url: string, init: RequestInit = {}): Promise<Answer> {
    const signal = AbortSignal.timeout(this.timeout);
    try {
      // A redirect would take the secret along.
      const headers = { accept: 'application/json', ...init.headers };
      const fetch = await this.chooseFetch();
      const response = await fetch(url, { ...init, headers, redirect: 'manual', signal });
      return { status: response.status, json: await readJson(response), location: response.headers.get('location') };
    } catch (error) {
      const root = rootCauseOf(error);
      const cause = signal.aborted ? `no complete answer within ${this.timeout} ms` : reasonOf(root);
      throw outage(`${url}: ${this.options.fetch ? cause : explainNoReply(root, cause, this.proxies, 'proxy')}`);
    }
  }
}
