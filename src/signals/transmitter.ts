import type { JSONWebKeySet } from 'jose';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { isLoopback } from '../http/is-loopback.js';
import { asText, isJsonObject, type JsonObject } from '../http/json.js';
import { withoutEndSlash } from '../http/url-parts.js';
import type { Provider } from '../oidc/provider.js';
import { ProviderRefusal, providerMismatch, providerUnavailable } from '../oidc/provider-errors.js';
import { requestTokens } from '../oidc/request-tokens.js';
import type { Reply } from '../oidc/transport.js';
import type { Token } from '../sessions/session.js';
import { freshnessOf, toToken } from '../tokens/freshness.js';
import { KeySet } from '../verify/key-set.js';

type Settings = NonNullable<ProviderConfig['signals']>;

const WELL_KNOWN = '/.well-known/ssf-configuration';
/** Of the CAEP Interoperability Profile. */
export const SCOPES = 'ssf.read ssf.manage';

/** SSF puts the well-known part before the issuer's path. A server under a path of its own can only append it. */
function metadataUrlsOf(issuer: string): string[] {
  // authentik's issuer is the document's own URL.
  if (issuer.includes(WELL_KNOWN)) return [issuer];
  const { origin, pathname } = new URL(issuer);
  const path = withoutEndSlash(pathname);
  return [...new Set([origin + WELL_KNOWN + path, origin + path + WELL_KNOWN])];
}

/** The side of a provider that sends events: its name, its keys and its API. */
export class Transmitter {
  readonly issuer: string;
  readonly keys = new KeySet(() => this.fetchKeys());
  private token?: Token;

  constructor(
    readonly provider: Provider,
    readonly settings: Settings,
  ) {
    const { issuer, preset } = provider.config;
    // Okta transmits as the org, whichever of its authorization servers signs users in.
    this.issuer = settings.issuer ?? (preset === 'okta' ? new URL(issuer).origin : issuer);
  }

  isNamed(iss: unknown): boolean {
    return typeof iss === 'string' && withoutEndSlash(iss) === withoutEndSlash(this.issuer);
  }

  async fetchMetadata(): Promise<JsonObject> {
    const { transport, name, config } = this.provider;
    // Discovery settles which Host the transport must send.
    if (config.backchannelUrl) await this.provider.metadata();
    const cure = `set providers.${name}.signals.issuer to the transmitter's name`;
    const urls = metadataUrlsOf(this.issuer);
    for (const url of urls) {
      const { status, json } = await transport.get(url);
      if (status >= 500 || status === 429) throw providerUnavailable(`${url}: answered with status ${status}`);
      if (status !== 200 || !json) continue;
      if (this.isNamed(json.issuer)) return json;
      throw providerMismatch(`${url}: names the issuer ${asText(json.issuer)}, not ${this.issuer}; ${cure}`);
    }
    throw providerMismatch(`${urls[0]}: holds no metadata; turn Shared Signals on at the provider, or ${cure}`);
  }

  /** A URL that the transmitter has named. Keys come from it or a token goes to it, so plain http will not do. */
  checkedUrl(value: unknown, what: string): string {
    const url = URL.parse(asText(value) ?? '');
    if (!url || !/^https?:$/.test(url.protocol)) throw providerMismatch(`the transmitter names no ${what}`);
    const { protocol, hostname } = new URL(this.provider.transport.publicForm(url.href));
    if (protocol === 'https:' || isLoopback(hostname) || this.provider.allowInsecureHttp) return url.href;
    throw providerMismatch(`the transmitter's ${what} is plain http; it may not know that it is behind a TLS proxy`);
  }

  /** As the client itself; a POST if there is a body. A 401 or 403 is thrown as a `ProviderRefusal`. */
  async call(url: string, body: JsonObject | undefined, expected: readonly number[]): Promise<Reply> {
    if (!this.token || freshnessOf(this.token) !== 'fresh') this.token = await this.fetchToken();
    const reply = await this.provider.transport.send(url, {
      method: body ? 'POST' : 'GET',
      headers: { authorization: `Bearer ${this.token.value}`, ...(body && { 'content-type': 'application/json' }) },
      body: body && JSON.stringify(body),
    });
    if (expected.includes(reply.status)) return reply;
    const reason = `${url}: answered with status ${reply.status}`;
    if (reply.status !== 401 && reply.status !== 403) throw providerUnavailable(reason);
    this.token = undefined;
    throw new ProviderRefusal('access_denied', reason);
  }

  async fetchKeys(): Promise<JSONWebKeySet> {
    const url = this.settings.jwksUrl ?? this.checkedUrl((await this.fetchMetadata()).jwks_uri, 'jwks_uri');
    const { keys } = await this.provider.transport.getJson(url);
    if (!Array.isArray(keys) || keys.length === 0) throw providerUnavailable(`${url}: holds no keys`);
    return { keys: keys.filter(isJsonObject) };
  }

  private async fetchToken(): Promise<Token> {
    const ask = (scope?: string) => requestTokens(this.provider, 'client_credentials', { scope });
    return toToken(
      await ask(SCOPES).catch((error) => {
        if (error instanceof ProviderRefusal && error.error === 'invalid_scope') return ask();
        throw error;
      }),
    );
  }
}

/** A provider that a reload keeps also keeps its transmitter's keys. */
const known = new WeakMap<Provider, Transmitter>();

export function transmittersOf(providers: ReadonlyMap<string, Provider>): Transmitter[] {
  return [...providers.values()].flatMap((provider) => {
    const { signals } = provider.config;
    if (signals && !known.has(provider)) known.set(provider, new Transmitter(provider, signals));
    return known.get(provider) ?? [];
  });
}
