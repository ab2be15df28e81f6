import { isLoopback } from '../http/is-loopback.js';
import { asText, type JsonObject, parseJsonObject } from '../http/json.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { toSearchParams, withoutEndSlash } from '../http/url-parts.js';
import {
  FAILED_DISCOVERY_STANDS_FOR,
  LARGEST_REPLY,
  REDISCOVER_AFTER,
  usualClientAuth,
} from '../oauth/provider-calls.js';
import { readMilliseconds, readText } from './check-options.js';

export interface IssuerOptions {
  /** Discovery starts here. */
  readonly issuer: string;
  /** How long to wait for the provider, in milliseconds. The default is 10 s. */
  readonly timeout?: number;
  /** For calls to the provider: the place for a private CA, a client certificate or an internal address. */
  readonly fetch?: (url: string, init: RequestInit) => Promise<Response>;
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
}

export const ISSUER_KEYS = ['issuer', 'timeout', 'fetch', 'allowInsecureHttp'];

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

/** A provider, reached with `fetch` alone. Nothing is asked of it before the first need. */
export class Issuer {
  private readonly timeout: number;
  private known?: JsonObject;
  private discovery?: Promise<JsonObject>;
  private discoverAt = 0;

  constructor(private readonly options: IssuerOptions) {
    this.timeout = readMilliseconds('timeout', options.timeout ?? 10_000);
    if (!this.isSafe(readText('issuer', options.issuer))) {
      throw new TypeError('issuer must be an https URL. Plain http is for loopback, or needs allowInsecureHttp.');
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

  async get(endpoint: string): Promise<JsonObject> {
    return this.getJson(await this.urlOf(endpoint));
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
    const document = await this.getJson(`${issuer}/.well-known/openid-configuration`);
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

  private async getJson(url: string): Promise<JsonObject> {
    const { status, json } = await this.send(url);
    if (status !== 200 || !json) throw outage(`${url}: answered ${status === 200 ? 'with no JSON object' : status}`);
    return json;
  }

  private async send(url: string, init: RequestInit = {}): Promise<Answer> {
    const { fetch = globalThis.fetch } = this.options;
    const signal = AbortSignal.timeout(this.timeout);
    try {
      // A redirect would take the secret along.
      const headers = { accept: 'application/json', ...init.headers };
      const response = await fetch(url, { ...init, headers, redirect: 'manual', signal });
      return { status: response.status, json: await readJson(response) };
    } catch (error) {
      const cause = reasonOf((error as Error | undefined)?.cause ?? error);
      throw outage(`${url}: ${signal.aborted ? `no complete answer within ${this.timeout} ms` : cause}`);
    }
  }
}
