import { isLoopback } from '../../http/is-loopback.js';
import type { ProviderSettings } from '../schema/provider-schema.js';
import { suggest } from '../schema/read-shape.js';
import { type PresetExtras, presetOf } from './presets.js';
import { reviewProvider } from './review-providers.js';
import type { Scope } from './scope.js';

type Filled = 'label' | 'callbackPath' | 'authorizeParams' | 'roleClaims' | 'userinfo' | 'revoke';

export type ProviderConfig = Readonly<
  ProviderSettings & Required<Pick<ProviderSettings, Filled>> & PresetExtras & { name: string }
>;

const OUR_PARAMETERS =
  'client_id redirect_uri response_type scope state nonce code_challenge code_challenge_method request request_uri';
const PLACEHOLDERS = ['issuer', 'endSessionEndpoint', 'publicUrl', 'clientId', 'returnUrl', 'state', 'idToken'];
const MULTI_TENANT = /\/(common|organizations|\{tenantid\})(\/|$)/;

export function checkPlainHttp(scope: Scope, key: string, url: string | undefined, allowed: boolean): void {
  if (!url || allowed || !/^http:/i.test(url) || isLoopback(new URL(url).hostname)) return;
  scope.report(key, 'plain http is for loopback only; use https, or set allowInsecureHttp: true');
}

function checkCredentials(provider: ProviderSettings, scope: Scope): void {
  const { clientAuth, clientSecret, privateKey, certificate, clientAssertionFile } = provider;
  if (clientAssertionFile && (clientSecret || clientAuth)) {
    scope.report('clientAssertionFile', 'takes the place of clientSecret and clientAuth; remove them');
  }
  const usesKey = clientAuth ? clientAuth === 'private-key-jwt' || clientAuth === 'tls' : privateKey && !clientSecret;
  if (!usesKey && !clientSecret && !clientAssertionFile)
    scope.report('clientSecret', 'is required (or privateKey); add it');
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
  const modes = provider.authorizeParams?.response_mode ?? [];
  if (!['', 'query', 'form_post'].includes(modes.join())) {
    scope.at('authorizeParams').report('response_mode', 'must be query or form_post');
  }
  for (const parameter of OUR_PARAMETERS.split(' ')) {
    if (!provider.authorizeParams?.[parameter]) continue;
    const cure = parameter === 'scope' ? 'use scopes' : 'remove it';
    scope.at('authorizeParams').report(parameter, `is set by the gateway; ${cure}`);
  }
}

function checkProtocol(provider: ProviderSettings, scope: Scope): void {
  if (provider.protocol !== 'oauth2') {
    if (provider.subjectClaim) scope.report('subjectClaim', "needs protocol: oauth2; an ID token's subject is its sub");
    return;
  }
  for (const key of ['authorization', 'token', 'userinfo'] as const) {
    if (!provider.endpoints?.[key]) scope.report('endpoints', `needs ${key} with protocol: oauth2; add it`);
  }
  for (const key of ['discoveryUrl', 'tenants', 'dpop'] as const) {
    if (provider[key]) scope.report(key, 'does not work with protocol: oauth2; remove it');
  }
  if (provider.userinfo === false) scope.report('userinfo', 'names the user with protocol: oauth2; leave it on');
}

function scopesOf({ protocol, scopes }: ProviderSettings): string[] | undefined {
  if (protocol === 'oauth2') return scopes ?? [];
  return scopes && [...new Set(['openid', ...scopes])];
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
  checkPlainHttp(scope, 'discoveryUrl', settings.discoveryUrl, defaults.allowInsecureHttp);
  for (const [key, url] of Object.entries(settings.endpoints ?? {})) {
    checkPlainHttp(scope.at('endpoints'), key, url, defaults.allowInsecureHttp);
  }
  for (const key of ['issuer', 'jwksUrl'] as const) {
    checkPlainHttp(scope.at('signals'), key, settings.signals?.[key], defaults.allowInsecureHttp);
  }
  if (name === 'any') scope.report('', 'cannot be a name, since routes use it for all providers; choose another');
  // JavaScript lists such keys first, which would change who is the first provider.
  if (/^\d+$/.test(name)) scope.report('', 'cannot be a name, since it is only digits; add a letter');

  const preset = presetOf(settings);
  const given = Object.entries(settings).filter(([, value]) => value !== undefined);
  const merged = { ...preset, ...(Object.fromEntries(given) as ProviderSettings) };
  if (preset.endpoints) merged.endpoints = { ...preset.endpoints, ...settings.endpoints };
  checkProtocol(merged, scope);
  return {
    label: name,
    callbackPath: defaults.callbackPath,
    userinfo: true,
    revoke: true,
    ...merged,
    name,
    scopes: scopesOf(merged),
    logoutUrl: merged.logoutUrl === 'false' ? 'off' : merged.logoutUrl,
    authorizeParams: { ...preset.authorizeParams, ...settings.authorizeParams },
    roleClaims: (merged.roleClaims ?? ['roles', 'role']).map((claim) =>
      claim.replace('{clientId}', () => settings.clientId),
    ),
    ca: scope.file('ca', settings.ca),
    clientAssertionFile: scope.file('clientAssertionFile', settings.clientAssertionFile),
    privateKey: scope.file('privateKey', settings.privateKey),
    certificate: scope.file('certificate', settings.certificate),
  };
}
