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
  section({
    cookieLifetime: duration.prefault('10m').describe('How long a stolen copy of the cookies keeps working.'),
  }),
  flag,
]);

const session = section({
  deviceBinding: deviceBinding
    .prefault(false)
    .describe(
      "Bind each session to a key in the user's device, so that stolen cookies soon stop working. It needs https and a browser that supports it.",
    ),
  store: text
    .prefault('./.coatcheck')
    .describe('Where sessions are kept: a folder for one machine, or a Redis or PostgreSQL URL for several.'),
  ca: filePath.optional().describe('A PEM file with the private certificate authority of Redis or PostgreSQL.'),
  keys: list(longSecret)
    .optional()
    .describe(
      "New sessions are encrypted with the first key. Every key in the list can decrypt, so keys can be rotated. By default a key file in the store's folder; required with Redis and PostgreSQL.",
    ),
  idleTimeout: duration.prefault('1h').describe('A session ends after this long without activity.'),
  maxLifetime: duration.prefault('24h').describe('A session ends this long after sign-in, however active it is.'),
  persistent: flag.prefault(false).describe('Keep users signed in after they close the browser, up to `maxLifetime`.'),
  sameSite: z.enum(['strict', 'lax']).default('strict').describe("The session cookie's SameSite attribute."),
  concurrentProviders: flag.prefault(false).describe('A browser may be signed in at several providers at once.'),
});

const devUser = section({
  username: text.describe('The name to sign in with. It is also the `sub` claim.'),
  password: text.describe('The password, in plain text: these users are for development only.'),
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
    .describe("A CSS file of up to 256 KB, or its URL. It is applied after the gateway's styles."),
});

/** What each site has of its own. */
const siteKeys = {
  allowedOrigins: words(origin, { mayBeEmpty: true })
    .prefault([])
    .describe(
      'Other origins under the same domain whose pages may call with the session cookie. Users may also return to them after sign-in.',
    ),
  dialect: z
    .enum(['bff', 'auth-gateway', 'auth0', 'blazor'])
    .default('bff')
    .describe(
      "Also serve another gateway's sign-in, logout and user paths, so that a front end written for it keeps working.",
    ),
  providers: z
    .record(name, providerSchema)
    .describe('The identity providers at which users sign in, each under a name of your choice.'),
  policies: z.record(name, requirement).prefault({}).describe('Named `require` blocks, for routes to refer to.'),
  routes: z
    .array(routeSchema)
    .prefault([])
    .describe('Which paths go to which of your servers (upstreams), and who may call them.'),
  pages: pages.optional().describe("How the gateway's own pages look."),
};

export const siteSchema = section({
  publicUrl: httpUrl.describe('The URL that browsers use for this site. Requests for its host belong to the site.'),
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
  publicUrl: httpUrl.describe(
    "The URL at which browsers reach the gateway. Redirect URIs and the gateway's other URLs are built from it.",
  ),
  allowInsecureHttp: flag
    .prefault(false)
    .describe("Allow plain `http` in `publicUrl` and providers' URLs for hosts other than loopback (localhost)."),
  listen: address
    .optional()
    .describe('Where the gateway listens. By default port 8080, or the host and port of a loopback `publicUrl`.'),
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
    .describe('The addresses of proxies in front of the gateway. Only their `X-Forwarded-*` headers are trusted.'),
  ...siteKeys,
  session: session.prefault({}).describe('Where sessions live, and for how long.'),
  sites: z
    .record(name, siteSchema)
    .prefault({})
    .describe(
      'More apps on other host names, each with its own providers, routes and sessions. They share the ports and the store.',
    ),
  admin: section({
    listen: address.describe('Where it listens. A port with no host binds to loopback.'),
    token: matching('16 characters or more with no space (`coatcheck keygen` makes one)', /^[\x21-\x7e]{16,}$/)
      .optional()
      .describe('The bearer token for the console and for session administration, which are off without it.'),
  })
    .optional()
    .describe('A separate listener for metrics, the console and session administration.'),
  forwardAuth: section({
    listen: address.describe(
      'Where it listens. A port with no host binds to loopback. Its replies hold tokens, so let only your proxy reach it.',
    ),
  })
    .optional()
    .describe('A separate listener that nginx, Caddy, Traefik or Envoy can ask whether to allow a request.'),
  rateLimit: section({
    perMinute: integer(0, 1e9)
      .prefault(6000)
      .describe('How many such requests one client address may send to one process; 0 turns the limit off.'),
  })
    .prefault({})
    .describe('Limits anonymous requests that cost a store write or a provider call, such as starting a sign-in.'),
  shutdown: section({
    delay: timeout.optional().describe('Keep accepting connections for this long after `/bff/readyz` turns to 503.'),
    deadline: timeout.prefault('20s').describe('After `delay`, requests in flight get this long to finish.'),
    streamDeadline: timeout
      .prefault('5s')
      .describe('After `delay`, WebSockets, event streams and gRPC calls get this long to finish.'),
  })
    .prefault({})
    .describe('How the gateway shuts down on SIGTERM.'),
  log: section({
    level: z
      .enum(['debug', 'info', 'warn', 'error', 'silent'])
      .default('info')
      .describe('The lowest level that is logged.'),
    access: flag.prefault(true).describe('Write one record per request.'),
  })
    .prefault({})
    .describe('The log goes to standard output: JSON lines, or readable text on a terminal.'),
  dev: section({ users: z.array(devUser).optional().describe('Your own test users, in place of the sample ones.') })
    .optional()
    .describe('For the built-in provider of `coatcheck dev`; `serve` ignores it.'),
});

/** A config as it is written. */
export type ConfigInput = z.input<typeof configSchema>;
export type Settings = z.output<typeof configSchema>;
export type SiteSettings = z.output<typeof siteSchema>;
