import { XSRF_COOKIE } from '../http/cookies.js';
import type { Exchange } from '../http/exchange.js';
import type { HeaderList } from '../http/header-list.js';

export const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
];

const NEVER_FROM_THE_CLIENT = [
  ...HOP_BY_HOP,
  ...['host', 'expect', 'http2-settings', 'proxy', 'proxy-authorization'],
  // We set these, or they hold our secrets.
  ...['authorization', 'dpop', 'cookie', 'x-xsrf-token', 'forwarded', 'x-real-ip', 'x-request-id'],
  ...['x-nonce', 'content-security-policy', 'content-security-policy-report-only'],
  // Some frameworks would route by these, and not by the path that we judged.
  ...['x-original-url', 'x-original-uri', 'x-rewrite-url', 'x-middleware-subrequest'],
];

export const XSRF_HEADER = 'x-xsrf-token';

export const METHOD_OVERRIDES = ['x-http-method-override', 'x-http-method', 'x-method-override'];

const PLAIN_NAME = /^[a-z0-9-]+$/;

/** CGI-style servers read `X_User` and `X.User` as `X-User`. */
const canonical = (name: string): string =>
  PLAIN_NAME.test(name) ? name : name.toLowerCase().replace(/[^a-z0-9]/g, '-');

/** The headers that a `Connection` header declares to be for one hop. */
export function namedInConnection(connection: string | undefined): ReadonlySet<string> | undefined {
  if (!connection || connection === 'keep-alive' || connection === 'close') return undefined;
  return new Set(connection.split(',').map((name) => name.trim().toLowerCase()));
}

/** What one route strips or lets through beyond the usual, in lower case. */
interface Exceptions {
  readonly stripped: readonly string[];
  readonly passed: readonly string[];
}

/** The first half of every outbound request, whatever its protocol: strip. Ours are added after this. */
export class HeaderFilter {
  private constructor(
    /** Beyond the fixed ones, the headers that a client may send on no route. */
    readonly managed: ReadonlySet<string>,
    private readonly managedSpellings: ReadonlySet<string>,
    private readonly stripped: ReadonlySet<string>,
    readonly exceptions: Exceptions,
  ) {}

  /** `traced` are stripped too, but a proxy in front need not overwrite them. */
  static of(managed: ReadonlySet<string>, traced: readonly string[]): HeaderFilter {
    const spellings = new Set([...managed].map(canonical));
    const stripped = new Set([...NEVER_FROM_THE_CLIENT, ...traced, ...spellings]);
    return new HeaderFilter(managed, spellings, stripped, { stripped: [], passed: [] });
  }

  with({ stripped, passed }: Exceptions): HeaderFilter {
    return new HeaderFilter(this.managed, this.managedSpellings, this.stripped, {
      stripped: stripped.map(canonical),
      passed,
    });
  }

  /** The Cookie header for the upstream. */
  cookiesOf({ cookies }: Exchange): string {
    if (!this.exceptions.passed.includes(XSRF_HEADER)) return cookies.others;
    const xsrf = cookies.ours.filter(({ name }) => name === XSRF_COOKIE).map(({ name, value }) => `${name}=${value}`);
    return [cookies.others, ...xsrf].filter(Boolean).join('; ');
  }

  /** Whether this is another spelling of a header that is stripped. A proxy in front overwrites only the configured one. */
  isLookalike(name: string): boolean {
    if (name[0] === ':' || this.managed.has(name)) return false;
    const spelling = canonical(name);
    if (spelling === name) return this.managedSpellings.has(name);
    return this.strips(spelling) || spelling === 'content-length';
  }

  private strips(spelling: string): boolean {
    return (
      this.stripped.has(spelling) || spelling.startsWith('x-forwarded-') || this.exceptions.stripped.includes(spelling)
    );
  }

  fromClient(exchange: Exchange): HeaderList {
    const raw = exchange.request.rawHeaders;
    const forOneHop = namedInConnection(exchange.headers.connection);
    const headers: HeaderList = [];
    for (let index = 0; index < raw.length; index += 2) {
      const name = (raw[index] as string).toLowerCase();
      const spelling = canonical(name);
      if ((this.strips(spelling) && !this.exceptions.passed.includes(name)) || name[0] === ':' || forOneHop?.has(name))
        continue;
      if (spelling === 'content-length' && (name !== spelling || exchange.isWebSocket)) continue;
      headers.push(name, raw[index + 1] as string);
    }
    const others = this.cookiesOf(exchange);
    if (others && !forOneHop?.has('cookie')) headers.push('cookie', others);
    return headers;
  }
}
