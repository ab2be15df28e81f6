import type { RouteConfig } from '../config/resolve/resolve-route.js';
import { type HeaderList, headerIn } from '../http/header-list.js';
import type { PublicUrl } from '../http/public-url.js';
import type { Provider } from '../oidc/provider.js';

type Directives = Readonly<Record<string, string>>;

const NONCE = '{nonce}';
const PROVIDERS = '{providers}';

const OWN_FRAMES = /frame-ancestors 'self'(?=;|$)/;
const NO_FRAMES = "frame-ancestors 'none'";

const BASELINE: Directives = { 'object-src': "'none'", 'base-uri': "'self'", 'frame-ancestors': "'self'" };

const POLICIES: Readonly<Record<string, Directives>> = {
  off: {},
  baseline: BASELINE,
  strict: {
    'script-src': `'nonce-${NONCE}' 'strict-dynamic'`,
    'worker-src': "'self' blob:",
    ...BASELINE,
    // Browsers apply this to the redirects after a form too, and sign-in and logout go by way of the provider.
    'form-action': `'self' ${PROVIDERS}`,
  },
};

const FOR_DOCUMENTS = {
  'referrer-policy': 'strict-origin-when-cross-origin',
  'cross-origin-opener-policy': 'same-origin',
  'permissions-policy':
    'camera=(), microphone=(), geolocation=(), payment=(), usb=(), serial=(), hid=(), display-capture=()',
};

/** Types that a browser never shows as a page. */
const DATA_TYPE = /^(?:application\/(?:[\w.-]+\+)?json|application\/grpc[\w+-]*|text\/event-stream)(?:;[^,]*)?$/;

/** For every reply, the gateway's own included. */
export function basicHeaders({ scheme, allowedOrigins }: PublicUrl): Record<string, string> {
  return {
    'x-content-type-options': 'nosniff',
    'cross-origin-resource-policy': allowedOrigins.length > 0 ? 'same-site' : 'same-origin',
    ...(scheme === 'https' && { 'strict-transport-security': 'max-age=31536000' }),
  };
}

/** YAML 1.1 tools write `off` as `false`. */
const isOff = (value: string | undefined): boolean => value === 'off' || value === 'false';

export function directivesOf({ csp, cspAllowWasm, folder }: RouteConfig): Directives {
  const { extends: base, ...own } = typeof csp === 'object' ? csp : { extends: csp };
  const directives: Record<string, string> = { ...POLICIES[String(base ?? (folder ? 'strict' : 'baseline'))] };
  for (const [name, sources] of Object.entries(own)) directives[name] = [sources].flat().join(' ');
  for (const [name, sources] of Object.entries(directives)) if (isOff(sources)) delete directives[name];
  const scripts = directives['script-src'] ?? directives['default-src'];
  if (cspAllowWasm && scripts) directives['script-src'] = `${scripts} 'wasm-unsafe-eval'`;
  return directives;
}

/** The security headers of one route, prepared once. */
export class SecurityHeaders {
  readonly usesNonce: boolean;
  readonly policyHeader: string;
  private readonly template: string;
  private readonly mayAddFrameOptions: boolean;
  private readonly forAll: [string, string][];
  private readonly forData: [string, string][];

  constructor(
    private readonly route: RouteConfig,
    private readonly publicUrl: PublicUrl,
    private readonly providers: readonly Provider[],
    /** A form on a further host signs in and out by way of the main one. */
    private readonly hasFurtherHosts: boolean,
  ) {
    const own = Object.fromEntries(
      Object.entries(route.headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    );
    this.policyHeader = `content-security-policy${route.cspReportOnly ? '-report-only' : ''}`;
    this.template = Object.entries(isOff(own[this.policyHeader]) ? {} : directivesOf(route))
      .map(([name, sources]) => `${name} ${sources}`.trim())
      .join('; ');
    this.usesNonce = this.template.includes(NONCE);
    this.mayAddFrameOptions = !route.cspReportOnly && !isOff(own['x-frame-options']);

    const common = {
      ...basicHeaders(publicUrl),
      ...(route.crossOriginIsolation && { 'cross-origin-embedder-policy': 'require-corp' }),
      ...own,
    };
    const wanted = (headers: Record<string, string>) => Object.entries(headers).filter(([, value]) => !isOff(value));
    this.forData = wanted(common);
    this.forAll = wanted({ ...FOR_DOCUMENTS, ...common });
  }

  policy(nonce: string): string {
    const policy = this.template.replaceAll(NONCE, nonce);
    if (!policy.includes(PROVIDERS)) return policy;
    const origins = [
      ...this.providers.flatMap(({ browserOrigins }) => browserOrigins),
      ...this.publicUrl.allowedOrigins,
      ...(this.hasFurtherHosts ? [this.publicUrl.origin] : []),
    ];
    return policy.replaceAll(PROVIDERS, [...new Set(origins)].join(' '));
  }

  /** Adds what the reply does not have yet. */
  addTo(headers: HeaderList, status: number, nonce = ''): HeaderList {
    const isData = this.route.kind !== 'app' && DATA_TYPE.test(headerIn(headers, 'content-type') ?? '');
    for (const [name, value] of isData ? this.forData : this.forAll) {
      if (headerIn(headers, name) === undefined) headers.push(name, value);
    }
    // A 304 updates the cached page's headers, and a new nonce would not match that page.
    if (isData || !this.template || status === 304) return headers;
    const framing = headerIn(headers, 'x-frame-options');
    // Browsers enforce every policy that they get: one that was asked for joins the upstream's, and a default yields.
    if (this.route.csp || headerIn(headers, this.policyHeader) === undefined) {
      // They ignore X-Frame-Options beside frame-ancestors, so ours must not undo a DENY.
      const policy = this.policy(nonce);
      headers.push(this.policyHeader, /deny/i.test(framing ?? '') ? policy.replace(OWN_FRAMES, NO_FRAMES) : policy);
    } else if (framing === undefined && this.mayAddFrameOptions) {
      // For the same reason, this counts only if the upstream's policy says nothing of frames.
      headers.push('x-frame-options', 'SAMEORIGIN');
    }
    return headers;
  }
}
