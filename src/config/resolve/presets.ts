import { withoutEndSlash } from '../../http/url-parts.js';
import type { PRESET_NAMES, ProviderSettings } from '../schema/provider-schema.js';

/** What a preset sets beyond the keys of the config file. */
export interface PresetExtras {
  /** Used when discovery names no end-session endpoint. */
  readonly fallbackLogoutUrl?: string;
  /** Milliseconds that the browser gets for the provider's logout, before the refresh token is revoked. */
  readonly logoutHeadStart?: number;
  /** A refresh names the sign-in's scopes, or it would get a token for whichever API was asked for last. */
  readonly refreshNamesScopes?: boolean;
  /** The `iss` parameter of its callbacks, where that is not the issuer. */
  readonly callbackIssuer?: string;
}

type Preset = Partial<ProviderSettings> & PresetExtras;

const ONLINE = ['openid', 'profile', 'email'];
const OFFLINE = [...ONLINE, 'offline_access'];

function github(issuer: string): Preset {
  const site = withoutEndSlash(issuer).replace(/\/login\/oauth$/, '');
  const { host } = new URL(site);
  // Enterprise Server has its API under a path, and the hosted ones on a host of its own.
  const api = /^github\.com$|\.ghe\.com$/.test(host) ? `https://api.${host}` : `${site}/api/v3`;
  const oauth = `${site}/login/oauth`;
  return {
    protocol: 'oauth2',
    // A login can be given up, and then taken by somebody else.
    subjectClaim: 'id',
    scopes: ['read:org', 'user:email'],
    endpoints: { authorization: `${oauth}/authorize`, token: `${oauth}/access_token`, userinfo: `${api}/user` },
    callbackIssuer: oauth,
  };
}

const PRESETS: Readonly<Record<Exclude<(typeof PRESET_NAMES)[number], 'github'>, Preset>> = {
  keycloak: {
    // Refresh tokens come anyway; `offline_access` would make them outlive logout.
    scopes: ONLINE,
    accessTokenClaims: ['realm_access', 'resource_access'],
    roleClaims: ['realm_access.roles', 'resource_access.{clientId}.roles'],
    // A revocation ends Keycloak's session, and its logout then skips the provider that it brokered.
    logoutHeadStart: 30_000,
  },
  entra: {
    scopes: OFFLINE,
    // Its userinfo endpoint takes only tokens for Microsoft Graph.
    userinfo: false,
    roleClaims: ['roles'],
    assertionAudience: 'token-endpoint',
    clientCapabilities: ['cp1'],
    refreshNamesScopes: true,
  },
  auth0: {
    scopes: OFFLINE,
    fallbackLogoutUrl: '{issuer}/v2/logout?client_id={clientId}&returnTo={returnUrl}',
  },
  duende: { scopes: OFFLINE },
  openiddict: { scopes: OFFLINE },
  okta: { scopes: OFFLINE, roleClaims: ['groups'], assertionAudience: 'endpoint' },
  google: {
    scopes: ONLINE,
    // Only a sign-in that passed the consent screen brings a refresh token.
    authorizeParams: { access_type: ['offline'], prompt: ['consent'] },
    logoutUrl: 'off',
    // Revoking one token would sign the user out on every device.
    revoke: false,
  },
  cognito: {
    scopes: ONLINE,
    roleClaims: ['cognito:groups'],
    logoutUrl: '{endSessionEndpoint}?client_id={clientId}&logout_uri={returnUrl}',
    audienceClaim: 'client_id',
  },
  zitadel: { scopes: OFFLINE, roleClaims: ['urn:zitadel:iam:org:project:roles'] },
};

export function presetOf({ preset, issuer }: ProviderSettings): Preset {
  if (preset === 'github') return github(issuer);
  return preset ? PRESETS[preset] : {};
}
