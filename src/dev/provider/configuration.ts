import { randomBytes } from 'node:crypto';
import type { AccessToken, ClientCredentials, Configuration, KoaContextWithOIDC } from 'oidc-provider';
import type { Accounts } from './accounts.js';
import { resourceIndicators } from './audiences.js';
import { fetchAllowingLoopback } from './fetch-loopback.js';
import type { Keys } from './keys.js';
import { mutualTls } from './mutual-tls.js';
import { lifetimesOf, type ProviderOptions } from './options.js';
import { showError, showSignedOut, showSignOut } from './pages/notices.js';
import { ACR_VALUES, createPolicy, grantWhatIsAsked } from './policy.js';
import type { Records } from './records.js';

/** What outlives a change of settings. */
export interface State {
  keys: Keys;
  accounts: Accounts;
  records: Records;
}

/** Every default that oidc-provider would print a notice about is set here. */
export function buildConfiguration(issuer: string, options: ProviderOptions, state: State): Configuration {
  const { keys, accounts, records } = state;
  const ttl = lifetimesOf(options);
  const apiTokenTtl = (_ctx: unknown, token: AccessToken | ClientCredentials) =>
    token.resourceServer?.accessTokenTTL ?? ttl.accessToken;
  const customClaims = accounts.configured.flatMap((user) => Object.keys(user.claims ?? {}));
  // Cookies ignore ports, and two providers may share a host.
  const cookiePrefix = `dev_provider_${new URL(issuer).port}`;

  return {
    adapter: (model: string) => records.adapterFor(model),
    jwks: { keys: options.signingKeys ?? keys.signing },
    cookies: {
      keys: keys.cookies,
      names: { session: cookiePrefix, interaction: `${cookiePrefix}_step`, resume: `${cookiePrefix}_resume` },
    },
    fetch: fetchAllowingLoopback(options.backchannelCa),

    clients: options.clients.map((client) =>
      options.allowPasswordGrant && client.grant_types?.includes('refresh_token')
        ? { ...client, grant_types: [...client.grant_types, 'password'] }
        : client,
    ),
    extraClientMetadata: { properties: ['roles'] },
    clientAuthMethods: [
      'client_secret_basic',
      'client_secret_post',
      'private_key_jwt',
      ...(options.tls?.clientCa ? (['tls_client_auth'] as const) : []),
    ],
    clientBasedCORS: () => false,
    responseTypes: ['code'],
    pkce: { required: () => true },
    extraParams: ['audience'],

    acrValues: ACR_VALUES,
    interactions: { policy: createPolicy() },
    loadExistingGrant: grantWhatIsAsked,
    renderError: showError,

    claims: {
      openid: ['sub', 'acr', 'amr', 'auth_time'],
      profile: ['name', 'preferred_username', 'roles', ...customClaims],
      email: ['email', 'email_verified'],
    },
    findAccount(_ctx, sub) {
      const claims = accounts.claimsOf(sub);
      return claims && { accountId: sub, claims: () => ({ ...claims, sub }) };
    },
    extraTokenClaims: (ctx, token) => accessTokenClaims(ctx, token, accounts),

    issueRefreshToken: (_ctx, client) => client.grantTypeAllowed('refresh_token'),
    rotateRefreshToken: true,
    // That binding would honour only a session's newest grant. createProvider revokes tokens at sign-out instead.
    expiresWithSession: () => false,
    ttl: {
      AccessToken: apiTokenTtl,
      ClientCredentials: apiTokenTtl,
      IdToken: ttl.idToken,
      RefreshToken: ttl.refreshToken,
      Session: ttl.session,
      Grant: Math.max(ttl.session, ttl.refreshToken),
      Interaction: 3600,
    },

    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      claimsParameter: { enabled: true },
      clientCredentials: { enabled: true },
      dPoP: options.requireDpopNonce
        ? { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => true }
        : { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      mTLS: options.tls?.clientCa ? mutualTls : { enabled: false },
      pushedAuthorizationRequests: { enabled: true },
      requestObjects: { enabled: true },
      resourceIndicators: resourceIndicators(options),
      revocation: { enabled: true, allowedPolicy: (_ctx, client, token) => token.clientId === client.clientId },
      rpInitiatedLogout: { enabled: true, logoutSource: showSignOut, postLogoutSuccessSource: showSignedOut },
    },
  };
}

function accessTokenClaims(ctx: KoaContextWithOIDC, token: AccessToken | ClientCredentials, accounts: Accounts) {
  if (token.kind === 'ClientCredentials') return { roles: token.client?.metadata().roles };
  const signIn = ctx.oidc.entities.AuthorizationCode ?? ctx.oidc.entities.RefreshToken;
  return { ...accounts.claimsOf(token.accountId), acr: signIn?.acr, auth_time: signIn?.authTime, ...token.extra };
}
