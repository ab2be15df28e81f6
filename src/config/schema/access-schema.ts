import { z } from 'zod';
import {
  filePath,
  flag,
  headerName,
  list,
  longSecret,
  name,
  scalar,
  seconds,
  section,
  text,
  timeout,
  words,
} from './scalars.js';

export const scopes = words(text);

const emailDomain = scalar('a whole domain such as example.com, with no "@" or wildcard', (value) =>
  /^[\w-]+(\.[\w-]+)*$/.test(value) ? value.toLowerCase() : undefined,
);

export const claimRules = {
  roles: list(text).optional().describe('The caller needs one of these roles.'),
  claims: z
    .record(z.string(), list(text))
    .optional()
    .describe(
      'Each named claim must have this value, or one from the list. Write a nested claim with dots: `org.unit`.',
    ),
  emailDomains: words(emailDomain)
    .optional()
    .describe("The caller's email address must be verified, and at one of these domains."),
};

export const requirement = section({
  ...claimRules,
  scopes: scopes.optional().describe("The caller's token needs all of these scopes."),
  acr: list(text)
    .optional()
    .describe(
      "The sign-in must have one of these `acr` values, such as the provider's name for two factors. Otherwise the user is asked to sign in again (step-up).",
    ),
  acrs: list(text)
    .optional()
    .describe(
      'The sign-in must have all of these Entra ID authentication contexts. Otherwise the user is asked to sign in again.',
    ),
  maxAge: seconds
    .optional()
    .describe('The user must have authenticated within this time. Otherwise they are asked to sign in again.'),
});

const TOKEN_TYPES = ['user', 'client', 'user-or-client', 'user-or-none', 'id-token', 'none'] as const;

export const token = z.union([
  section({
    type: z
      .enum([...TOKEN_TYPES, 'exchange', 'on-behalf-of'])
      .optional()
      .describe(
        'Which token the upstream gets. `client` names the gateway and no user. `exchange` is token exchange (RFC 8693), and `on-behalf-of` is its form at Entra ID.',
      ),
    header: headerName.optional().describe('Send the bare token in a header of this name, not in `Authorization`.'),
    audience: text.optional().describe('Sent to the token endpoint as `audience`.'),
    resource: text.optional().describe('Sent to the token endpoint as `resource` (RFC 8707).'),
    scopes: scopes.optional().describe('Sent to the token endpoint as `scope`.'),
  }),
  z.enum(TOKEN_TYPES),
]);

const ALGORITHMS = 'RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519 HS256 HS384 HS512'.split(' ');

export const bearer = section({
  audience: list(text)
    .optional()
    .describe("The API's name in a token's `aud`, or a list of names. Without it no token is accepted."),
  validate: z
    .enum(['jwt', 'introspection'])
    .default('jwt')
    .describe(
      "`jwt` checks the token's signature in the gateway. `introspection` asks the provider about it (RFC 7662).",
    ),
  issuer: text.optional().describe("The `iss` of access tokens, where it is not the provider's issuer."),
  algorithms: words(text.pipe(z.enum(ALGORITHMS)))
    .optional()
    .describe('The signature algorithms to accept. By default all public-key ones, or with `secret` all HMAC ones.'),
  secret: longSecret.optional().describe("A shared secret that signs the tokens, in place of the provider's keys."),
  decryptionKey: filePath.optional().describe('A PEM private key that decrypts encrypted tokens.'),
  decryptionSecret: text.optional().describe('A symmetric key, in base64, that decrypts encrypted tokens.'),
  clientId: text.optional().describe("The client id to use for introspection. By default the provider's `clientId`."),
  clientSecret: text.optional().describe('The client secret to use for introspection.'),
  cacheFor: timeout
    .prefault('30s')
    .describe('How long an introspection result is cached. A revoked token works for up to this long.'),
  resourceMetadata: flag
    .prefault(false)
    .describe(
      'Serve RFC 9728 metadata for this route and name it in challenges, so that clients such as MCP hosts find the provider.',
    ),
  allowIdTokenLookalikes: flag
    .prefault(false)
    .describe(
      'Accept an access token that cannot be told from an ID token. A real ID token for the audience may then pass too.',
    ),
  allowMissingAudience: flag
    .prefault(false)
    .describe('Accept an introspection result that names no audience. Tokens meant for other APIs then pass too.'),
});

/** Who may call. Routes and the local APIs of a host app share these keys. */
export const accessKeys = {
  auth: z
    .enum(['session', 'bearer', 'session-or-bearer', 'optional', 'none'])
    .optional()
    .describe(
      'Who may call: browsers with a `session`, programs with a `bearer` token, or everybody (`optional`, `none`). By default `session` for `api`, `none` for `app`, and `session-or-bearer` for `grpc`.',
    ),
  provider: words(name)
    .optional()
    .describe(
      'The providers whose users and tokens are accepted: a name, a list or `any`. Required with several providers.',
    ),
  require: requirement.optional().describe('The roles, claims or scopes that the caller needs.'),
  policy: words(name).optional().describe('Names under `policies`. All of them must hold, and `require` too.'),
  csrf: z
    .enum(['browser', 'header'])
    .optional()
    .describe(
      'How a call with a cookie proves that it comes from your page. By default (`browser`), same-origin scripts pass by themselves. With `header`, methods other than GET and HEAD need `X-CSRF` or `X-XSRF-TOKEN`.',
    ),
  bearer: bearer.optional().describe('Which access tokens are accepted in the `Authorization` header.'),
};

export const accessSchema = section(accessKeys);

export type Requirement = z.output<typeof requirement>;
export type BearerSettings = z.output<typeof bearer>;
export type AccessSettings = z.output<typeof accessSchema>;
export type AccessInput = z.input<typeof accessSchema>;
export type TokenInput = z.input<typeof token>;
