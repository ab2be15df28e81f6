import { z } from 'zod';
import { requirement } from './access-schema.js';
import { providerSchema } from './provider-schema.js';
import { routeSchema } from './route-schema.js';
import {
  address,
  cidr,
  duration,
  filePath,
  flag,
  httpUrl,
  integer,
  list,
  longSecret,
  matching,
  name,
  origin,
  readInteger,
  scalar,
  section,
  text,
  timeout,
  words,
} from './scalars.js';

const workers = scalar(
  'a number from 1 to 256, or `auto`',
  (value) => (value === 'auto' ? ('auto' as const) : readInteger(value, 1, 256)),
  { pattern: /^(auto|\d+)$/, types: ['integer'], minimum: 1, maximum: 256 },
);

const deviceBinding = z.union([
  section({ cookieLifetime: duration.prefault('10m').describe('How long a stolen copy of the cookies stays of use.') }),
  flag,
]);

const session = section({
  deviceBinding: deviceBinding
    .prefault(false)
    .describe('Bind sessions to a key in the device, in browsers that can. It has no effect on plain http.'),
  store: text.prefault('./.coatcheck').describe('A folder (the embedded store), a Redis URL or a PostgreSQL URL.'),
  ca: filePath.optional().describe('A PEM file with the private certificate authority of Redis or PostgreSQL.'),
  keys: list(longSecret)
    .optional()
    .describe(
      "New sessions are encrypted with the first key. Every key in the list can decrypt, so keys can be rotated. By default a key file in the store's folder; required with Redis and PostgreSQL.",
    ),
  idleTimeout: duration.prefault('1h').describe('A session ends after this long without activity.'),
  maxLifetime: duration.prefault('24h').describe('A session ends this long after sign-in, whatever happens.'),
  persistent: flag.prefault(false).describe('The cookie outlives the browser, up to `maxLifetime`.'),
  sameSite: z.enum(['strict', 'lax']).default('strict').describe("The session cookie's SameSite attribute."),
  concurrentProviders: flag.prefault(false).describe('A browser may be signed in at several providers at once.'),
});

const devUser = section({
  username: text.describe('Also the `sub` claim.'),
  password: text.describe('In plain text: these users are for development only.'),
  name: text.optional().describe('The `name` claim.'),
  email: text.optional().describe('The `email` claim.'),
  roles: list(text).optional().describe('The `roles` claim.'),
  claims: z.record(z.string(), z.unknown()).optional().describe('More claims.'),
});

const certificateKeys = {
  cert: filePath.describe('The PEM certificate chain.'),
  key: filePath.describe('Its PEM private key.'),
};

const pages = section({
  name: text.optional().describe("The name of your app or company, shown above each page's title."),
  logo: filePath.optional().describe('An image file of up to 256 KB, or its URL.'),
  stylesheet: filePath
    .optional()
    .describe('A CSS file of up to 256 KB, or its URL. It is applied after our own styles.'),
});

/** What each site has of its own. */
const siteKeys = {
  allowedOrigins: words(origin, { mayBeEmpty: true })
    .prefault([])
    .describe('Other origins on the same site that may call with credentials and be return targets.'),
  dialect: z
    .enum(['bff', 'auth-gateway', 'auth0', 'blazor'])
    .default('bff')
    .describe('Which front-end contract is served beside `/bff/*`.'),
  providers: z.record(name, providerSchema).describe('The OpenID providers, by a name of your choice.'),
  policies: z.record(name, requirement).prefault({}).describe('Named `require` blocks, for routes to refer to.'),
  routes: z.array(routeSchema).prefault([]).describe('What is served, and to whom.'),
  pages: pages.optional().describe("How the gateway's own pages look."),
};

export const siteSchema = section({
  publicUrl: httpUrl.describe("The site's URL. Its host chooses the site."),
  ...siteKeys,
  session: section({
    idleTimeout: duration.optional().describe('As at the top level.'),
    maxLifetime: duration.optional().describe('As at the top level.'),
    deviceBinding: deviceBinding.optional().describe('As at the top level.'),
    persistent: flag.optional().describe('As at the top level.'),
    sameSite: z.enum(['strict', 'lax']).optional().describe('As at the top level.'),
    concurrentProviders: flag.optional().describe('As at the top level.'),
  })
    .optional()
    .describe('What is not set here comes from the top-level `session`.'),
  tls: section(certificateKeys)
    .optional()
    .describe("The certificate for the site's hosts; by default the top-level one."),
});

export const configSchema = section({
  $schema: text.optional().describe('For editors; ignored.'),
  publicUrl: httpUrl.describe("The URL that browsers use. Every URL of the gateway's own is built from it."),
  allowInsecureHttp: flag.prefault(false).describe('Allow plain `http` off loopback, for `publicUrl` and providers.'),
  listen: address.optional().describe('By default the host and port of a loopback `publicUrl`, else port 8080.'),
  tls: section({
    ...certificateKeys,
    clientCa: filePath.optional().describe('Every client must show a certificate from this authority.'),
    clientCertOptional: flag.prefault(false).describe('With `clientCa`, also let in clients that show none.'),
  })
    .optional()
    .describe('Serve https.'),
  workers: workers.prefault(1).describe('How many processes serve the port; `auto` is one per core.'),
  trustedProxies: words(cidr, { mayBeEmpty: true })
    .prefault([])
    .describe('The proxies whose `X-Forwarded-*` headers are believed.'),
  ...siteKeys,
  session: session.prefault({}).describe('Where sessions live, and for how long.'),
  sites: z
    .record(name, siteSchema)
    .prefault({})
    .describe('Further sites with their own providers and routes, on the same listeners and store.'),
  admin: section({
    listen: address.describe('A bare port binds to loopback.'),
    token: matching('16 characters or more with no space (`coatcheck keygen` makes one)', /^[\x21-\x7e]{16,}$/)
      .optional()
      .describe('The bearer token for session administration, which is off without it.'),
  })
    .optional()
    .describe('A separate listener for metrics and session administration.'),
  forwardAuth: section({ listen: address.describe('A bare port binds to loopback. Its replies hold tokens.') })
    .optional()
    .describe('A separate listener that judges requests for nginx, Caddy, Traefik or Envoy.'),
  rateLimit: section({
    perMinute: integer(0, 1e9)
      .prefault(6000)
      .describe('How many such requests one client address may send to one process; 0 turns the limit off.'),
  })
    .prefault({})
    .describe('Limits the endpoints that anyone can reach and that cost a store write or a provider call.'),
  shutdown: section({
    delay: timeout.optional().describe('Keep accepting connections this long after readiness goes off.'),
    deadline: timeout.prefault('20s').describe('Then requests in flight get this long.'),
    streamDeadline: timeout.prefault('5s').describe('And WebSockets, event streams and gRPC calls get this long.'),
  })
    .prefault({})
    .describe('What SIGTERM does.'),
  log: section({
    level: z.enum(['debug', 'info', 'warn', 'error', 'silent']).default('info').describe('The least severe to write.'),
    access: flag.prefault(true).describe('Write one record per request.'),
  })
    .prefault({})
    .describe('JSON lines on standard output; readable text on a terminal.'),
  dev: section({ users: z.array(devUser).optional().describe('In place of the sample users.') })
    .optional()
    .describe('For the built-in provider of `coatcheck dev`; `serve` ignores it.'),
});

/** A config as it is written. */
export type ConfigInput = z.input<typeof configSchema>;
export type Settings = z.output<typeof configSchema>;
export type SiteSettings = z.output<typeof siteSchema>;
