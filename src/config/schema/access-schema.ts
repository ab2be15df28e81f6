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
    .describe('Each claim must hold the value, or one of the list. A dotted name reaches into a nested claim.'),
  emailDomains: words(emailDomain)
    .optional()
    .describe("The caller's email address must be verified, and at one of these domains."),
};

export const requirement = section({
  ...claimRules,
  scopes: scopes.optional().describe("The caller's token needs all of these scopes."),
  acr: list(text).optional().describe('Step-up: the sign-in must have one of these `acr` values.'),
  acrs: list(text).optional().describe('Step-up: the Entra ID authentication contexts that the sign-in must have.'),
  maxAge: seconds.optional().describe('Step-up: the user must have authenticated within this time.'),
});

const TOKEN_TYPES = ['user', 'client', 'user-or-client', 'user-or-none', 'id-token', 'none'] as const;

export const token = z.union([
  section({
    type: z
      .enum([...TOKEN_TYPES, 'exchange', 'on-behalf-of'])
      .optional()
      .describe('Whose token, and how it is had. `exchange` is RFC 8693; `on-behalf-of` is for Entra ID.'),
    header: headerName.optional().describe('Send the bare token in a header of this name, not in `Authorization`.'),
    audience: text.optional().describe('Sent to the token endpoint as `audience`.'),
    resource: text.optional().describe('Sent to the token endpoint as `resource` (RFC 8707).'),
    scopes: scopes.optional().describe('Sent to the token endpoint as `scope`.'),
  }),
  z.enum(TOKEN_TYPES),
]);

const ALGORITHMS = 'RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519 HS256 HS384 HS512'.split(' ');

export const bearer = section({
  audience: list(text).optional().describe('The token must be for one of these. Without it no token is accepted.'),
  validate: z
    .enum(['jwt', 'introspection'])
    .default('jwt')
    .describe("Check the token's signature here, or ask the provider about it (RFC 7662)."),
  issuer: text.optional().describe("The `iss` of access tokens, where it is not the provider's issuer."),
  algorithms: words(text.pipe(z.enum(ALGORITHMS)))
    .optional()
    .describe('The signature algorithms to accept. By default all public-key ones, or with `secret` all HMAC ones.'),
  secret: longSecret.optional().describe("A shared secret that signs the tokens, in place of the provider's keys."),
  decryptionKey: filePath.optional().describe('A PEM private key that opens encrypted tokens.'),
  decryptionSecret: text.optional().describe('A symmetric key, in base64, that opens encrypted tokens.'),
  clientId: text.optional().describe("The API's own name for introspection; by default the provider's client asks."),
  clientSecret: text.optional().describe("The API's own secret for introspection."),
  cacheFor: timeout.prefault('30s').describe('How long an introspection result is believed.'),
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
    .describe('Accept an introspection result that names no audience at all, as some providers give.'),
});

/** Who may call. Routes and the local APIs of a host app share these keys. */
export const accessKeys = {
  auth: z
    .enum(['session', 'bearer', 'session-or-bearer', 'optional', 'none'])
    .optional()
    .describe('How callers are identified. By default `session` for `api`, `none` for `app`, and either for `grpc`.'),
  provider: words(name)
    .optional()
    .describe('Whose sign-ins and tokens count: a name, a list or `any`. Required with several providers.'),
  require: requirement.optional().describe('What the caller must have.'),
  policy: words(name).optional().describe('Names under `policies`. All of them must hold, and `require` too.'),
  csrf: z
    .enum(['browser', 'header'])
    .optional()
    .describe(
      "What proves that a call with a cookie is your page's. By default the browser's own word will do; `header` demands `X-CSRF` or `X-XSRF-TOKEN`.",
    ),
  bearer: bearer.optional().describe('Which bearer tokens are accepted.'),
};

export const accessSchema = section(accessKeys);

export type Requirement = z.output<typeof requirement>;
export type BearerSettings = z.output<typeof bearer>;
export type AccessSettings = z.output<typeof accessSchema>;
export type AccessInput = z.input<typeof accessSchema>;
export type TokenInput = z.input<typeof token>;
