import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { Config } from '../../config/parse-config.js';
import type { ProviderConfig } from '../../config/resolve/resolve-provider.js';
import type { SiteConfig } from '../../config/resolve/resolve-site.js';
import { hostsOf } from '../../config/resolve/site-hosts.js';
import { isLoopback } from '../../http/is-loopback.js';
import { withoutBrackets } from '../../http/url-parts.js';
import { TokenRequest } from '../../tokens/token-request.js';
import { type Finding, ok, warning } from './finding.js';
import { reviewFolders } from './review-folders.js';
import { vendorOf } from './vendor.js';

/** Issuers at which anybody can make an account. */
const OPEN_TO_ALL = /^https:\/\/(github\.com|gitlab\.com|appleid\.apple\.com)(\/|$)/i;
const RENEW_WITHIN = 7 * 24 * 3600_000;

function* reviewProvider(provider: ProviderConfig, { routes }: SiteConfig): Generator<Finding> {
  const key = `providers.${provider.name}`;
  const vendor = vendorOf(provider);
  const sendsToken = routes.some(
    ({ access, token }) => access.providers.includes(provider.name) && new TokenRequest(token).needsSignInToken,
  );
  if (vendor === 'auth0' && sendsToken && !provider.authorizeParams.audience) {
    yield warning(
      `${key}: without an audience, Auth0 issues an opaque access token that no API accepts.`,
      `Set ${key}.authorizeParams.audience to your API's identifier, unless the tenant has a default audience.`,
    );
  }
  if (vendor === 'google' && !provider.require?.claims?.hd && !provider.require?.emailDomains) {
    yield warning(
      `${key}: any Google account can sign in.`,
      `To admit only your organization, set ${key}.require.claims.hd to its domain.`,
    );
  }
  const { roles, claims = {}, emailDomains } = provider.require ?? {};
  const isNarrowed = roles || emailDomains || Object.keys(claims).some((name) => name !== 'email_verified');
  const isOpen = OPEN_TO_ALL.test(provider.issuer) || (provider.protocol === 'oauth2' && vendor !== 'github');
  if (isOpen && !isNarrowed) {
    const rule = vendor === 'github' ? 'require.roles to your organization or ORG/TEAM' : 'require';
    yield warning(
      `${key}: any account at ${new URL(provider.issuer).host} can sign in.`,
      `To admit only your own people, set ${key}.${rule}.`,
    );
  }
}

/** Without the public suffix list this misses a.co.uk against b.co.uk, but it is never wrong the other way. */
function siteOf(url: string): string {
  const { protocol, hostname } = new URL(url);
  return `${protocol}${isIP(hostname) ? hostname : hostname.split('.').slice(-2)}`;
}

function* reviewCertificate(site: SiteConfig, { tls }: Config): Generator<Finding> {
  if (!tls) return;
  const key = site.name && site.tls ? `sites.${site.name}.tls.cert` : 'tls.cert';
  const certificate = new X509Certificate(readFileSync((site.tls ?? tls).cert));
  for (const host of hostsOf(site).map(withoutBrackets)) {
    if (isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host.replace('*', 'any-name'))) continue;
    yield warning(
      `${key} is not for ${host}.`,
      'Unless a proxy stands in front, get one for the host of publicUrl and of each route.',
    );
  }
  if (Date.parse(certificate.validTo) < Date.now() + RENEW_WITHIN) {
    yield warning(`${key} is valid only until ${certificate.validTo}.`, 'Renew it, then send SIGHUP.');
  }
}

function* reviewListeners({ publicUrl, tls, forwardAuth, trustedProxies }: Config): Generator<Finding> {
  if (trustedProxies.length === 0 && (forwardAuth || (!tls && publicUrl.startsWith('https:')))) {
    yield warning(
      'A proxy stands in front, so all clients have its address in the log and share one rate limit.',
      "Set trustedProxies to the proxy's address range.",
    );
  }
  const host = forwardAuth?.listen.host;
  if (host && host !== '::1' && !isLoopback(host)) {
    yield warning(
      `forwardAuth.listen is on ${host}, and its replies hold tokens.`,
      'Let only your proxy reach that port, or bind it to loopback.',
    );
  }
}

export function* reviewSite(site: SiteConfig, config: Config): Generator<Finding> {
  for (const provider of site.providers) yield* reviewProvider(provider, site);
  yield* reviewFolders(site);
  for (const origin of site.allowedOrigins) {
    if (siteOf(origin) === siteOf(site.publicUrl)) continue;
    yield warning(
      `allowedOrigins: ${origin} is on another site than publicUrl, so browsers send no session cookie with its calls.`,
      'Serve both with the same scheme under one domain, such as app.example.com and api.example.com.',
    );
  }
  yield* reviewCertificate(site, config);
}

/** What is valid and probably not meant. Needs no network. */
export function* reviewConfig(config: Config): Generator<Finding> {
  yield ok('The config is valid.');
  for (const finding of config.findings) yield { verdict: 'failed', text: finding };
  yield* reviewSite(config, config);
  yield* reviewListeners(config);
}
