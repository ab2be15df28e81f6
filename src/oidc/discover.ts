import type { ServerMetadata } from 'openid-client';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { isLoopback } from '../http/is-loopback.js';
import { asText, isJsonObject, type JsonObject } from '../http/json.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { providerMismatch } from './provider-errors.js';
import type { Transport } from './transport.js';

/** By the keys under `endpoints`. */
const NAMES: Readonly<Record<string, string>> = {
  authorization: 'authorization_endpoint',
  token: 'token_endpoint',
  userinfo: 'userinfo_endpoint',
  jwks: 'jwks_uri',
  endSession: 'end_session_endpoint',
  revocation: 'revocation_endpoint',
  introspection: 'introspection_endpoint',
};
const REQUIRED = ['authorization', 'token', 'jwks'];
const FOR_BROWSERS = ['authorization_endpoint', 'end_session_endpoint'];
const ENDPOINTS =
  /^(authorization|token|userinfo|end_session|revocation|introspection|pushed_authorization_request)_endpoint$|^jwks_uri$/;
const LISTS = /(scopes|methods|values|types)_supported$/;

export type Metadata = ServerMetadata & Readonly<Record<'authorization_endpoint' | 'token_endpoint', string>>;

export const TENANT = '{tenantid}';

export const discoveryUrlOf = ({ issuer, discoveryUrl }: ProviderConfig): string =>
  discoveryUrl ?? `${withoutEndSlash(issuer).replace(TENANT, 'organizations')}/.well-known/openid-configuration`;

/** OIDC Discovery §4.3. A final slash is forgiven: both spellings lead to the same document. */
function checkIssuer(named: string, config: ProviderConfig): void {
  const given = withoutEndSlash(config.issuer);
  const perTenant = given.replace(/\/(common|organizations)(?=\/|$)/, `/${TENANT}`);
  const found = withoutEndSlash(named);
  if (found !== given && found !== perTenant) {
    const cure = config.backchannelUrl
      ? "set the provider's public URL in its own settings, and issuer to that"
      : "set issuer to the provider's own name, and backchannelUrl if the gateway must reach it at another address, or discoveryUrl if only this document lies elsewhere";
    throw providerMismatch(`the provider calls itself ${named}, but issuer is ${config.issuer}; ${cure}`);
  }
  if (found.includes(TENANT) && !config.tenants) {
    throw providerMismatch('the issuer serves many tenants; list those that may sign in under tenants');
  }
}

const configuredEndpoints = ({ endpoints = {} }: ProviderConfig): JsonObject =>
  Object.fromEntries(Object.entries(endpoints).flatMap(([key, url]) => (url ? [[NAMES[key], url]] : [])));

export async function discover(
  config: ProviderConfig,
  transport: Transport,
  allowInsecureHttp: boolean,
): Promise<Metadata> {
  const configured = configuredEndpoints(config);
  if (config.protocol === 'oauth2') return { issuer: config.issuer, ...configured } as Metadata;
  const url = discoveryUrlOf(config);
  let document = await transport.getJson(url);
  if (transport.isInternal(asText(document.issuer) ?? '')) {
    // It may take its own name from the Host header, in tokens too, as Keycloak's dev mode and ASP.NET Core do.
    transport.sendsPublicHost = true;
    document = await transport.getJson(url);
  }
  checkIssuer(asText(document.issuer) ?? 'nothing', config);
  const missing = REQUIRED.find((key) => !{ ...document, ...configured }[NAMES[key] ?? '']);
  if (missing) throw providerMismatch(`${url}: has no ${NAMES[missing]}; set endpoints.${missing}`);

  const aliases =
    config.clientAuth === 'tls' && isJsonObject(document.mtls_endpoint_aliases) && document.mtls_endpoint_aliases;
  const metadata = { ...document };
  for (const [name, value] of Object.entries({ ...document, ...aliases, ...configured })) {
    if (LISTS.test(name) && !Array.isArray(value)) delete metadata[name];
    if (!ENDPOINTS.test(name)) continue;
    delete metadata[name];
    if (!value) continue;
    if (!/^https?:$/.test(URL.parse(asText(value) ?? '')?.protocol ?? ''))
      throw providerMismatch(`${url}: ${name} is no URL`);
    const { protocol, hostname } = new URL(transport.publicForm(String(value)));
    if (protocol === 'http:' && !allowInsecureHttp && !isLoopback(hostname)) {
      throw providerMismatch(`${url}: ${name} is plain http; the provider may not know that it is behind a TLS proxy`);
    }
    metadata[name] = FOR_BROWSERS.includes(name) ? transport.publicForm(String(value)) : value;
  }
  return metadata as Metadata;
}
