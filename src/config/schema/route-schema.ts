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
  .object({ extends: cspPreset.optional().describe('The policy to start from. Your directives override its own.') })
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
  path: path.describe(
    'The route takes this path and everything below it. A segment written `:name` matches any one segment. The longest matching path wins.',
  ),
  host: hostPattern
    .optional()
    .describe('Take only requests for this host name. In `*.example.com`, the star stands for one label.'),
  methods: words(method)
    .optional()
    .describe('Take only these methods; GET implies HEAD. A method that no route at this path takes gets 405.'),
  api: list(upstream)
    .optional()
    .describe(
      'Send requests to this API: a URL, a list of URLs, or `unix:PATH` for a socket. By default callers need a session.',
    ),
  app: list(text)
    .optional()
    .describe(
      'Serve pages from a build folder, a URL, a list of URLs, or `unix:PATH` for a socket. They are public unless you set `auth`.',
    ),
  grpc: list(httpUrl).optional().describe('Send calls to this gRPC server: a URL or a list of URLs.'),
  kind: z
    .enum(['api', 'app', 'grpc'])
    .optional()
    .describe(
      'Use this in place of `api`, `app` or `grpc` under forward-auth, where your own proxy picks the upstream.',
    ),
  stripPrefix: flag.optional().describe("Replace `path` by the target URL's path. On by default, except for `grpc`."),
  preserveHost: flag.prefault(false).describe("Send the public `Host` upstream, not the target's."),
  ...accessKeys,
  token: token
    .optional()
    .describe(
      'The token that the upstream gets. By default `user`, or `user-or-none` with `auth: optional`. It is `none` for `app` and with `auth: none`.',
    ),
  claimHeaders: z
    .record(headerName, text)
    .optional()
    .describe('Headers that tell the upstream about the caller, each with the claim that fills it: `X-User: sub`.'),
  requestHeaders: z
    .record(headerName, headerValue)
    .optional()
    .describe('Fixed headers for the upstream, such as an API key. The log and `explain` never show their values.'),
  passAuthorization: flag
    .prefault(false)
    .describe("Pass the client's `Authorization` header on, for an app that has its own sign-in."),
  passXsrfToken: flag
    .prefault(false)
    .describe('Pass the `XSRF-TOKEN` cookie and its header on, for an app that has its own CSRF protection.'),
  fallback: matching('a file in the folder, such as index.html, or `off`', /^([\w~-][\w.~-]*\/)*[\w~-][\w.~-]*$/)
    .optional()
    .describe(
      'The file that a folder serves when a page visit matches no file. By default `index.html`. `404.html` is sent with status 404.',
    ),
  compress: flag
    .optional()
    .describe("Compress replies. On by default for a folder's files, and off for an upstream's replies."),
  assertion: section({
    audience: text.describe('The `aud` of the JWT: a name for this upstream.'),
    header: headerName.prefault(ASSERTION_HEADER).describe('The request header that carries the JWT.'),
    claims: list(text, { mayBeEmpty: true })
      .prefault([])
      .describe(
        "The caller's claims to include, besides `sub`. `roles` gathers the roles from wherever the provider keeps them.",
      ),
  })
    .optional()
    .describe(
      'Tell the upstream who is calling in a short-lived signed JWT. The upstream checks it with the keys at `/bff/jwks`.',
    ),
  csp: z
    .union([directives, cspPreset])
    .optional()
    .describe(
      "The Content Security Policy: `strict` (default for a folder), `baseline` (default for a URL), `off`, or directives that override the default's.",
    ),
  cspReportOnly: flag.prefault(false).describe('Report violations of `csp` and block nothing.'),
  cspAllowWasm: flag.prefault(false).describe("Let pages compile WebAssembly (`'wasm-unsafe-eval'`)."),
  crossOriginIsolation: flag.prefault(false).describe('Add `Cross-Origin-Embedder-Policy: require-corp`.'),
  headers: z
    .record(headerName, headerValue)
    .optional()
    .describe(
      "Response headers to add, or to replace the gateway's defaults. The value `off` removes a default. A header that the upstream sets wins.",
    ),
  timeouts: section({
    connect: timeout.prefault('5s').describe('How long to wait for a connection.'),
    firstByte: timeout
      .optional()
      .describe('How long to wait for the reply once the request is sent. By default 60s, and no limit for `grpc`.'),
    idle: timeout
      .optional()
      .describe('The longest silence within a body. By default 5m, and no limit for `grpc` and WebSockets.'),
  })
    .prefault({})
    .describe('How long to wait for the upstream. There is no total deadline.'),
  maxBodySize: size.optional().describe('Larger request bodies get 413. No limit by default.'),
  balance: z
    .enum(['round-robin', 'least-requests'])
    .default('round-robin')
    .describe('How calls are spread over several upstreams.'),
  retries: integer(0, 10)
    .prefault(2)
    .describe(
      'How often to retry a request that never reached the upstream. A GET, HEAD or OPTIONS that may have reached it is retried once at most.',
    ),
  healthCheck: section({
    path: matching('a path such as /healthz', /^\/[\x21-\x7e]*$/)
      .optional()
      .describe('The path to GET. A 2xx answer means healthy. Without it, and for `grpc`, a connection is enough.'),
    interval: timeout.prefault('5s').describe('Time between checks.'),
    timeout: timeout.prefault('2s').describe('How long one check may take.'),
  })
    .optional()
    .describe('Check each upstream in the background, and send no calls to one that fails.'),
  circuitBreaker: section({
    failures: integer(1, 1_000_000)
      .prefault(5)
      .describe('After this many failed calls in a row, an upstream gets no more calls.'),
    cooldown: timeout.prefault('2s').describe('After this time, one call tests whether the upstream is back.'),
  })
    .optional()
    .describe(
      'Stop calling an upstream that keeps failing. On by default with several upstreams. If you set it, calls get 502 at once while all upstreams are out.',
    ),
  tls: section({
    ca: filePath.optional().describe("A PEM file with the upstream's private certificate authority."),
    cert: filePath.optional().describe('A PEM client certificate to show to the upstream.'),
    key: filePath.optional().describe('Its PEM private key.'),
    serverName: host.optional().describe("The name to expect in the upstream's certificate."),
  })
    .optional()
    .describe('TLS settings for connections to the upstream.'),
});

export type RouteSettings = z.output<typeof routeSchema>;
