import { z } from 'zod';
import { UNIX_SOCKET } from '../../http/url-parts.js';
import { ASSERTION_HEADER } from '../../oauth/assertion.js';
import { accessKeys, token } from './access-schema.js';
import {
  filePath,
  flag,
  headerName,
  headerValue,
  httpUrl,
  integer,
  list,
  matching,
  readHttpUrl,
  scalar,
  section,
  size,
  text,
  timeout,
  words,
} from './scalars.js';

const PLAIN_PATH = /^(\/[^\s/\\?#;%*{}]+)*\/?$/;

const path = scalar(
  'a path that starts with "/", such as /api, with no wildcard, query or "%": it covers everything below it',
  (value) => {
    const usable = value.startsWith('/') && PLAIN_PATH.test(value) && !/\/\.+(\/|$)/.test(value);
    return usable ? value.replace(/(?<=.)\/$/, '') : undefined;
  },
  { pattern: PLAIN_PATH },
);

const method = scalar('an HTTP method such as GET', (value) =>
  /^[a-z][a-z-]*$/i.test(value) ? value.toUpperCase() : undefined,
);

const host = scalar('a host name such as shop.example.com, with no scheme, port or wildcard', (value) =>
  /^([\w-]+\.)*[\w-]+$|^\[[\da-f:]+\]$/i.test(value) ? value.toLowerCase() : undefined,
);

const hostPattern = scalar('a host name such as shop.example.com or *.example.com, with no scheme or port', (value) =>
  /^\*(\.[\w-]+)+$/.test(value) ? value.toLowerCase() : host.safeParse(value).data,
);

const upstream = scalar(
  'an http:// or https:// URL with no user name, query or fragment, or unix:PATH',
  (value) => (readHttpUrl(value) || UNIX_SOCKET.test(value) ? value.trim() : undefined),
  { pattern: /^(https?:\/\/[^\s?#]+|unix:.+)$/ },
);

const cspPreset = z.enum(['strict', 'baseline', 'off']);

const directives = z
  .object({ extends: cspPreset.optional().describe('The policy that the directives are laid over.') })
  .catchall(
    z
      .union([
        z.array(matching('a source with no ";" or ","', /^[ -+\--:<-~]+$/)),
        matching('sources with no ";" or ","', /^[ -+\--:<-~]*$/),
      ])
      .describe('A directive such as `img-src`, with its sources.'),
  )
  .superRefine((block, context) => {
    for (const key of Object.keys(block).filter((key) => !/^[a-z-]+$/.test(key))) {
      context.addIssue({ code: 'custom', path: [key], message: 'is not a directive name such as img-src' });
    }
  });

export const routeSchema = section({
  path: path.describe('A prefix of whole segments; one written `:name` matches any. The longest path wins.'),
  host: hostPattern.optional().describe('Only requests for this host name. `*.` stands for one label.'),
  methods: words(method).optional().describe('Only these methods; GET implies HEAD. Others get 405.'),
  api: list(upstream).optional().describe('Target: the URL, or URLs, of an API. `unix:PATH` is a socket.'),
  app: list(text)
    .optional()
    .describe('Target: a build folder, or the URL or URLs of a server of pages. `unix:PATH` is a socket.'),
  grpc: list(httpUrl).optional().describe('Target: the URL, or URLs, of a gRPC server.'),
  kind: z
    .enum(['api', 'app', 'grpc'])
    .optional()
    .describe('In place of a target, under forward-auth, where the proxy in front picks the upstream.'),
  stripPrefix: flag.optional().describe("Replace `path` by the target URL's path. On by default, except for `grpc`."),
  preserveHost: flag.prefault(false).describe("Send the public `Host` upstream, not the target's."),
  ...accessKeys,
  token: token.optional().describe('The token that goes upstream. By default `user`, and `none` for `app`.'),
  claimHeaders: z.record(headerName, text).optional().describe('Headers for the upstream, each filled from a claim.'),
  requestHeaders: z
    .record(headerName, headerValue)
    .optional()
    .describe('Fixed headers for the upstream. They may hold secrets, and are never shown.'),
  passAuthorization: flag
    .prefault(false)
    .describe("Leave the client's `Authorization` header to an app that has its own sign-in."),
  passXsrfToken: flag
    .prefault(false)
    .describe('Leave the `XSRF-TOKEN` cookie and its header to an app that has its own.'),
  fallback: matching('a file in the folder, such as index.html, or `off`', /^([\w~-][\w.~-]*\/)*[\w~-][\w.~-]*$/)
    .optional()
    .describe(
      'For a folder: the file for a page visit that matches none. By default `index.html`. `404.html` is sent with status 404.',
    ),
  compress: flag
    .optional()
    .describe("Compress replies. On by default for a folder's files, and off for an upstream's replies."),
  assertion: section({
    audience: text.describe('The `aud` of the JWT: a name for this upstream.'),
    header: headerName.prefault(ASSERTION_HEADER).describe('The header that carries it.'),
    claims: list(text, { mayBeEmpty: true })
      .prefault([])
      .describe(
        "The caller's claims to put in, beside `sub`. `roles` gathers the roles from wherever the provider keeps them.",
      ),
  })
    .optional()
    .describe('A short-lived signed JWT about the caller, which the upstream checks against `/bff/jwks`.'),
  csp: z
    .union([directives, cspPreset])
    .optional()
    .describe(
      '`strict` (default for a folder), `baseline` (default for a URL), `off`, or directives to lay over the default.',
    ),
  cspReportOnly: flag.prefault(false).describe('Report violations of `csp` and block nothing.'),
  cspAllowWasm: flag.prefault(false).describe("Let pages compile WebAssembly (`'wasm-unsafe-eval'`)."),
  crossOriginIsolation: flag.prefault(false).describe('Add `Cross-Origin-Embedder-Policy: require-corp`.'),
  headers: z
    .record(headerName, headerValue)
    .optional()
    .describe("Response headers to add, or to put in place of a default one; `off` drops it. An upstream's own wins."),
  timeouts: section({
    connect: timeout.prefault('5s').describe('To open a connection.'),
    firstByte: timeout.optional().describe('From the end of the request to the reply: 60s, and no limit for `grpc`.'),
    idle: timeout.optional().describe('Silence within a body: 5m, and no limit for `grpc` and WebSockets.'),
  })
    .prefault({})
    .describe('There is no total deadline.'),
  maxBodySize: size.optional().describe('Larger request bodies get 413. No limit by default.'),
  balance: z.enum(['round-robin', 'least-requests']).default('round-robin').describe('How an upstream is picked.'),
  retries: integer(0, 10)
    .prefault(2)
    .describe('More tries for a request that never left. A safe request that did leave is tried once more at most.'),
  healthCheck: section({
    path: matching('a path such as /healthz', /^\/[\x21-\x7e]*$/)
      .optional()
      .describe('Asked with GET; 2xx is healthy. Without it, and for `grpc`, a connection is enough.'),
    interval: timeout.prefault('5s').describe('Time between checks.'),
    timeout: timeout.prefault('2s').describe('Time for one check.'),
  })
    .optional()
    .describe('Probe each upstream in the background.'),
  circuitBreaker: section({
    failures: integer(1, 1_000_000).prefault(5).describe('Failed calls in a row that take an upstream out.'),
    cooldown: timeout.prefault('2s').describe('Time until one call may probe it.'),
  })
    .optional()
    .describe('On by default with several upstreams. With one, it makes calls fail at once while it is out.'),
  tls: section({
    ca: filePath.optional().describe("A PEM file with the upstream's private certificate authority."),
    cert: filePath.optional().describe('A PEM client certificate to show to the upstream.'),
    key: filePath.optional().describe('Its PEM private key.'),
    serverName: host.optional().describe("The name to expect in the upstream's certificate."),
  })
    .optional()
    .describe('TLS towards the upstream.'),
});

export type RouteSettings = z.output<typeof routeSchema>;
