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
    'The issuer URL; discovery starts here. With `protocol: oauth2` it only names the provider.',
  ),
  clientId: text.describe('The client id registered at the provider.'),
  clientSecret: text
    .optional()
    .describe('The client secret. Required unless `privateKey` or `clientAssertionFile` is set.'),
  clientAssertionFile: filePath
    .optional()
    .describe('In place of a secret: a file that is read for each request and sent as the client assertion.'),
  preset: z.enum(PRESET_NAMES).optional().describe("Defaults for a vendor's habits. Any other key overrides them."),
  label: text.optional().describe("The name on the chooser page; by default the provider's key."),
  scopes: scopes.optional().describe('By default `openid profile email`, plus `offline_access` if discovery lists it.'),
  authorizeParams: z
    .record(z.string(), list(text, { mayBeEmpty: true }))
    .optional()
    .describe('More parameters for every authorization request, such as `audience`. `[]` removes one of a preset.'),
  protocol: z
    .enum(['oidc', 'oauth2'])
    .optional()
    .describe('By default `oidc`. `oauth2` has no discovery and no ID token: the claims are what userinfo answers.'),
  subjectClaim: text
    .optional()
    .describe('With `protocol: oauth2`, the member of userinfo that identifies the user; by default `sub`.'),
  discoveryUrl: endpointUrl.describe('Where the discovery document is, if not under the issuer.'),
  endpoints: section({
    authorization: endpointUrl.describe('Where the browser signs in.'),
    token: endpointUrl.describe('The token endpoint.'),
    userinfo: endpointUrl.describe("Answers with the user's claims."),
    jwks: endpointUrl.describe("The provider's signing keys."),
    endSession: endpointUrl.describe('Where the browser signs out.'),
    revocation: endpointUrl.describe('Revokes refresh tokens (RFC 7009).'),
    introspection: endpointUrl.describe('Judges bearer tokens (RFC 7662).'),
  })
    .optional()
    .describe('URLs that replace those of discovery. `protocol: oauth2` needs the first three.'),
  proxy: proxy
    .optional()
    .describe(
      'An outbound proxy for calls to the provider: a URL, `env` for `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, or `off`. By default `off`, or `env` under `NODE_USE_ENV_PROXY=1`.',
    ),
  backchannelUrl: httpUrl
    .optional()
    .describe("The address at which the gateway reaches the issuer, where the public one won't do (containers)."),
  callbackPath: matching('a plain path such as /signin-oidc', /^(\/[\w~-][\w.~-]*)+$/)
    .optional()
    .describe('By default `/signin-oidc`, and `/signin-oidc-NAME` for every provider after the first.'),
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
      'How the client proves itself. By default what the credentials and discovery suggest; a refused secret is tried in its other form.',
    ),
  privateKey: filePath.optional().describe('A PEM private key, for `private-key-jwt`, `tls` and `signedRequests`.'),
  keyId: text.optional().describe('The `kid` under which the provider knows `privateKey`.'),
  certificate: filePath
    .optional()
    .describe('The PEM certificate of `privateKey`: shown in mutual TLS, or named by thumbprint in assertions.'),
  assertionAudience: z
    .enum(['issuer', 'token-endpoint', 'endpoint'])
    .optional()
    .describe('The `aud` of `private-key-jwt` assertions; by default the issuer. `endpoint` is whichever is called.'),
  par: flag.prefault(true).describe('Push authorization requests (RFC 9126) whenever the provider offers it.'),
  signedRequests: flag.prefault(false).describe('Sign authorization requests with `privateKey` (RFC 9101).'),
  dpop: flag.prefault(false).describe("Bind each session's tokens to a key of its own (RFC 9449)."),
  userinfo: flag.optional().describe('Merge the claims of the userinfo endpoint; on by default.'),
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
      "What a user must have to sign in and to stay signed in. Bearer callers do not sign in: only a route's own `require` binds them.",
    ),
  claimsMaxAge: duration
    .prefault('1h')
    .describe(
      'A session with a refresh token is refreshed once its access token has expired or its claims are this old. With `protocol: oauth2`, claims are looked up again even without one.',
    ),
  claimsGrace: duration
    .prefault('10m')
    .describe(
      'Claims that are due and cannot be renewed still count for this long. Then a route that uses them gets 503.',
    ),
  logoutEndsAllSessions: flag
    .prefault(false)
    .describe("A back-channel logout ends all of the user's sessions, not just the one that it names."),
  signals: section({
    audience: text.describe("The `aud` of the stream's events, which the transmitter picks."),
    issuer: httpUrl
      .optional()
      .describe("The transmitter's name; by default `issuer`, or with Okta's preset its origin."),
    jwksUrl: endpointUrl.describe("The keys that sign events; by default from the transmitter's metadata."),
    delivery: z
      .enum(['push', 'poll'])
      .prefault('push')
      .describe('Whether the transmitter posts events to `/bff/signals`, or the gateway fetches them.'),
  })
    .optional()
    .describe("End or refresh sessions on the provider's Shared Signals events (CAEP and RISC)."),
  allowInsecurePasswordGrant: flag
    .prefault(false)
    .describe('Serve `POST /bff/password-login`. Deprecated by RFC 9700: the app sees the password.'),
});

export type ProviderSettings = z.output<typeof providerSchema>;
