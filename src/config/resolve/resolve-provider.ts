import { isLoopback } from '../../http/is-loopback.js';
import type { ProviderSettings } from '../schema/provider-schema.js';
import { suggest } from '../schema/read-shape.js';
import { PRESETS, type PresetExtras } from './presets.js';
import { reviewProvider } from './review-providers.js';
import type { Scope } from './scope.js';

type Filled = 'label' | 'callbackPath' | 'authorizeParams' | 'roleClaims' | 'userinfo' | 'revoke';

export type ProviderConfig = Readonly<
  ProviderSettings & Required<Pick<ProviderSettings, Filled>> & PresetExtras & { name: string }
>;

const OUR_PARAMETERS =
  'client_id redirect_uri response_type response_mode scope state nonce code_challenge code_challenge_method request request_uri';
const PLACEHOLDERS = ['issuer', 'endSessionEndpoint', 'publicUrl', 'clientId', 'returnUrl', 'state', 'idToken'];
const MULTI_TENANT = /\/(common|organizations|\{tenantid\})(\/|$)/;

export function checkPlainHttp(scope: Scope, key: string, url: string | undefined, allowed: boolean): void {
  if (!url || allowed || !/^http:/i.test(url) || isLoopback(new URL(url).hostname)) return;
  scope.report(key, 'plain http is for loopback only; use https, or set allowInsecureHttp: true');
}

function checkCredentials(provider: ProviderSettings, scope: Scope): void {
  const { clientAuth, clientSecret, privateKey, certificate } = provider;
  const usesKey = clientAuth ? clientAuth === 'private-key-jwt' || clientAuth === 'tls' : privateKey && !clientSecret;
  if (!usesKey && !clientSecret) scope.report('clientSecret', 'is required (or privateKey); add it');
  if (!privateKey && (usesKey || certificate || provider.signedRequests)) {
    scope.report('privateKey', 'is required for private-key-jwt, tls, certificate and signedRequests; add it');
  }
  if (clientAuth === 'tls' && !certificate) scope.report('certificate', 'is required for clientAuth: tls; add it');
}

function checkUrls(provider: ProviderSettings, scope: Scope): void {
  if (provider.issuer.includes('/.well-known/')) {
    scope.report('issuer', 'is the discovery document; remove everything from /.well-known on');
  }
  if (provider.preset === 'entra' && MULTI_TENANT.test(provider.issuer) && !provider.tenants) {
    scope.report('tenants', 'is required with a multi-tenant issuer; list the tenant ids that may sign in');
  }
  for (const [, placeholder = ''] of provider.logoutUrl?.matchAll(/\{(\w*)\}/g) ?? []) {
    if (PLACEHOLDERS.includes(placeholder)) continue;
    scope.report('logoutUrl', `{${placeholder}} is not a placeholder; ${suggest(placeholder, PLACEHOLDERS)}`);
  }
  for (const parameter of OUR_PARAMETERS.split(' ')) {
    if (!provider.authorizeParams?.[parameter]) continue;
    const cure = parameter === 'scope' ? 'use scopes' : 'remove it';
    scope.at('authorizeParams').report(parameter, `is set by the gateway; ${cure}`);
  }
}

export function resolveProvider(
  name: string,
  settings: ProviderSettings,
  defaults: { readonly callbackPath: string; readonly allowInsecureHttp: boolean },
  scope: Scope,
): ProviderConfig {
  checkCredentials(settings, scope);
  checkUrls(settings, scope);
  reviewProvider(settings, scope);
  checkPlainHttp(scope, 'issuer', settings.issuer, defaults.allowInsecureHttp);
  if (name === 'any') scope.report('', 'cannot be a name, since routes use it for all providers; choose another');
  // JavaScript lists such keys first, which would change who is the first provider.
  if (/^\d+$/.test(name)) scope.report('', 'cannot be a name, since it is only digits; add a letter');

  const preset = settings.preset ? PRESETS[settings.preset] : {};
  const given = Object.entries(settings).filter(([, value]) => value !== undefined);
  const merged = { ...preset, ...(Object.fromEntries(given) as ProviderSettings) };
  return {
    label: name,
    callbackPath: defaults.callbackPath,
    userinfo: true,
    revoke: true,
    ...merged,
    name,
    scopes: merged.scopes && [...new Set(['openid', ...merged.scopes])],
    logoutUrl: merged.logoutUrl === 'false' ? 'off' : merged.logoutUrl,
    authorizeParams: { ...preset.authorizeParams, ...settings.authorizeParams },
    roleClaims: (merged.roleClaims ?? ['roles', 'role']).map((claim) =>
      claim.replace('{clientId}', () => settings.clientId),
    ),
    ca: scope.file('ca', settings.ca),
    privateKey: scope.file('privateKey', settings.privateKey),
    certificate: scope.file('certificate', settings.certificate),
  };
}
