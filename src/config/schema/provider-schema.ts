import { z } from 'zod';
import { isProxyUrl, PROXY_URL } from '../../oauth/outbound-proxy.js';
import { claimRules, scopes } from './access-schema.js';
import {
  duration,
  filePath,
  flag,
  httpUrl,
  list,
  matching,
  readHttpUrl,
  scalar,
  section,
  text,
  timeout,
  words,
} from './scalars.js';

export const PRESET_NAMES = [
  'keycloak',
  'entra',
  'auth0',
  'duende',
  'openiddict',
  'okta',
  'google',
  'cognito',
  'zitadel',
  'github',
] as const;

const endpointUrl = scalar(
  'an http:// or https:// URL with no user name or fragment',
  (value) => (readHttpUrl(value.replace(/\?[^\s#]*$/, '')) ? value.trim() : undefined),
  { pattern: /^https?:\/\/[^\s#]+$/ },
).optional();

const proxy = scalar(
  `\`env\`, \`off\`, or ${PROXY_URL}`,
  (value) => (value === 'false' ? 'off' : /^(env|off)$/.test(value) || isProxyUrl(value) ? value : undefined),
  { pattern: /^(env|off|false|https?:\/\/\S+)$/, types: ['boolean'] },
);

export const providerSchema = section({
  issuer: httpUrl.describe(
    "The provider's issuer URL. The gateway reads the provider's settings from the discovery document under it. With `protocol: oauth2` it is only a name.",
  ),
  clientId: text.describe('The client id registered at the provider.'),
  clientSecret: text
    .optional()
    .describe('The client secret. Required unless `privateKey` or `clientAssertionFile` is set.'),
  clientAssertionFile: filePath
    .optional()
    .describe(
      'A file with a JWT that authenticates the gateway in place of a secret. It is read anew for each request to the provider.',
    ),
  preset: z.enum(PRESET_NAMES).optional().describe('Defaults that suit this vendor. Keys that you set override them.'),
  label: text
    .optional()
    .describe('The name on the page where users choose a provider. By default its name under `providers`.'),
  scopes: scopes
    .optional()
    .describe(
      'The scopes to ask for at sign-in. By default `openid profile email`, plus `offline_access` if the provider offers it.',
    ),
  authorizeParams: z
    .record(z.string(), list(text, { mayBeEmpty: true }))
    .optional()
    .describe('Extra parameters for every sign-in request, such as `audience`. `[]` removes one that a preset adds.'),
  protocol: z
    .enum(['oidc', 'oauth2'])
    .optional()
    .describe(
      'By default `oidc`. Use `oauth2` for a provider with no discovery and no ID token. The claims then come from `endpoints.userinfo`.',
    ),
  subjectClaim: text
    .optional()
    .describe("With `protocol: oauth2`, the userinfo field that holds the user's id. By default `sub`."),
  discoveryUrl: endpointUrl.describe('Where the discovery document is, if not under the issuer.'),
  endpoints: section({
    authorization: endpointUrl.describe('Where the browser signs in.'),
    token: endpointUrl.describe('The token endpoint.'),
    userinfo: endpointUrl.describe("Where the gateway fetches the user's claims."),
    jwks: endpointUrl.describe("The provider's signing keys."),
    endSession: endpointUrl.describe('Where the browser signs out.'),
    revocation: endpointUrl.describe('Where the gateway revokes refresh tokens (RFC 7009).'),
    introspection: endpointUrl.describe('Where the gateway asks whether a bearer token is valid (RFC 7662).'),
  })
    .optional()
    .describe(
      'URLs that replace those in the discovery document. `protocol: oauth2` needs `authorization`, `token` and `userinfo`.',
    ),
  proxy: proxy
    .optional()
    .describe(
      'An outbound proxy for calls to the provider: a URL, `env` for `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, or `off`. By default `off`, or `env` under `NODE_USE_ENV_PROXY=1`.',
    ),
  backchannelUrl: httpUrl
    .optional()
    .describe("The issuer's internal URL, if the gateway cannot reach the public one, as between containers."),
  callbackPath: matching('a plain path such as /signin-oidc', /^(\/[\w~-][\w.~-]*)+$/)
    .optional()
    .describe(
      'The path of the redirect URI. By default `/signin-oidc`, and `/signin-oidc-NAME` for every provider after the first.',
    ),
  logoutUrl: matching('`off`, or a URL that may hold {placeholders}', /^(off|false|(https?:\/\/|\{\w+\})\S*)$/)
    .optional()
    .describe(
      'Where logout sends the browser, or `off`. May hold {issuer}, {endSessionEndpoint}, {publicUrl}, {clientId}, {returnUrl}, {state} and {idToken}.',
    ),
  ca: filePath.optional().describe("A PEM file with the provider's private certificate authority."),
  timeout: timeout.prefault('10s').describe('How long a request waits for the provider.'),
  clientAuth: z
    .enum(['post', 'basic', 'basic-unescaped', 'private-key-jwt', 'tls'])
    .optional()
    .describe(
      'How the gateway authenticates to the provider. By default it follows the credentials and the discovery document, and tries a refused secret in its other form (`post` or `basic`).',
    ),
  privateKey: filePath.optional().describe('A PEM private key, for `private-key-jwt`, `tls` and `signedRequests`.'),
  keyId: text.optional().describe('The `kid` under which the provider knows `privateKey`.'),
  certificate: filePath
    .optional()
    .describe(
      'The PEM certificate of `privateKey`. It is shown in mutual TLS, or named by its thumbprint with `private-key-jwt`.',
    ),
  assertionAudience: z
    .enum(['issuer', 'token-endpoint', 'endpoint'])
    .optional()
    .describe(
      'The `aud` of the JWT for `private-key-jwt`. By default the issuer. `endpoint` means the URL that is being called.',
    ),
  par: flag
    .prefault(true)
    .describe(
      'Send sign-in parameters directly to the provider, not through the browser, if it offers that (RFC 9126).',
    ),
  signedRequests: flag.prefault(false).describe('Sign authorization requests with `privateKey` (RFC 9101).'),
  dpop: flag
    .prefault(false)
    .describe("Bind each session's tokens to a key, so that a stolen token is useless (RFC 9449)."),
  userinfo: flag.optional().describe("Add the userinfo endpoint's claims to those of the ID token. On by default."),
  revoke: flag.optional().describe('Revoke the refresh token when a session ends; on by default.'),
  roleClaims: list(text).optional().describe('The claims that hold roles; by default `roles` and `role`.'),
  accessTokenClaims: words(text, { mayBeEmpty: true })
    .optional()
    .describe("Claims to copy from the user's JWT access token into the session."),
  clientCapabilities: words(text, { mayBeEmpty: true })
    .optional()
    .describe('Capabilities declared to Entra ID; `cp1` lets APIs send claims challenges.'),
  audienceClaim: text.optional().describe('The claim of a bearer token that `bearer.audience` is compared with.'),
  tenants: words(text).optional().describe('The tenant ids that may sign in at a multi-tenant issuer.'),
  require: section(claimRules)
    .optional()
    .describe(
      "What a user needs to sign in and to stay signed in. It does not apply to callers with a bearer token: use the route's `require` for those.",
    ),
  claimsMaxAge: duration
    .prefault('1h')
    .describe(
      "A user's claims, such as roles, are renewed at this age, or sooner if the access token expires. That needs a refresh token, except with `protocol: oauth2`.",
    ),
  claimsGrace: duration
    .prefault('10m')
    .describe(
      'If claims cannot be renewed, as in an outage, the old ones are used for this much longer. After that, routes that depend on them answer 503.',
    ),
  logoutEndsAllSessions: flag
    .prefault(false)
    .describe("A back-channel logout ends all of the user's sessions, not just the one that it names."),
  signals: section({
    audience: text.describe('The `aud` of the events. The service that sends them (the transmitter) picks it.'),
    issuer: httpUrl
      .optional()
      .describe("The `iss` of the events. By default the provider's `issuer`, or with Okta's preset its origin."),
    jwksUrl: endpointUrl.describe("The keys that sign events; by default from the transmitter's metadata."),
    delivery: z
      .enum(['push', 'poll'])
      .prefault('push')
      .describe('Whether the transmitter posts events to `/bff/signals`, or the gateway fetches them.'),
  })
    .optional()
    .describe(
      'End or refresh sessions when the provider reports a change, such as a disabled account (Shared Signals: CAEP and RISC).',
    ),
  allowInsecurePasswordGrant: flag
    .prefault(false)
    .describe('Serve `POST /bff/password-login`. Deprecated by RFC 9700: the app sees the password.'),
});

export type ProviderSettings = z.output<typeof providerSchema>;
