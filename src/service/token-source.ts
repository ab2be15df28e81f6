import { asText } from '../http/json.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { parseChallenges } from '../oauth/challenges.js';
import { renewalMargin, travelMargin } from '../oauth/provider-calls.js';
import { checkKeys, readText, readTexts } from './check-options.js';
import { type Answer, type Client, ISSUER_KEYS, Issuer, type IssuerOptions, outage } from './issuer.js';

export interface TokenSourceOptions extends IssuerOptions, Client {
  readonly scopes?: string | readonly string[];
  readonly audience?: string;
  /** RFC 8707 */
  readonly resource?: string;
}

export interface TokenSource {
  /** A valid access token. Rejects with a `Refusal` that names the cause. */
  get(): Promise<string>;
  /** `fetch` with the token. If the API calls it invalid, the request goes once more with a new one. */
  fetch(input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** Reports that an API called this token invalid. True if `get` will now give another. */
  discard(token: string): boolean;
}

interface Token {
  readonly value: string;
  readonly renewAt: number;
  readonly usableUntil: number;
}

const KEYS = [...ISSUER_KEYS, 'clientId', 'clientSecret', 'clientAuth', 'scopes', 'audience', 'resource'];
const ASSUMED_LIFETIME = 5 * 60_000;
const FAILURE_STANDS_FOR = 1000;
const DISCARD_COOLDOWN = 30_000;

export const saysInvalidToken = (challenges: string): boolean =>
  parseChallenges(challenges).some(({ parameters }) => parameters.get('error') === 'invalid_token');

function readToken({ status, json }: Answer, askedAt: number): Token {
  if (status !== 200) {
    // Only the code: some providers quote the credentials in their description.
    const reason = `the token endpoint answered ${status} ${/^[a-z_]{1,40}$/.exec(asText(json?.error) ?? '') ?? ''}`;
    const isVerdict = status === 400 || status === 401 || status === 403;
    throw isVerdict ? new Refusal('token_unavailable', reason.trim()) : outage(reason.trim());
  }
  const value = asText(json?.access_token) ?? '';
  if (!/^[\x21-\x7e]+$/.test(value) || !/^bearer$/i.test(asText(json?.token_type) ?? 'bearer')) {
    throw outage('the token endpoint gave no bearer token');
  }
  const lifetime = Math.max(0, Number(json?.expires_in) * 1000) || ASSUMED_LIFETIME;
  const usableFor = lifetime - travelMargin(lifetime);
  const freshFor = Math.min(usableFor, lifetime - renewalMargin(lifetime));
  return { value, renewAt: askedAt + freshFor, usableUntil: askedAt + usableFor };
}

const isReadOnce = (body: unknown): boolean => Symbol.asyncIterator in Object(body);

/** A machine's own tokens, by the client-credentials grant: one request at a time, and renewed before they expire. */
export function createTokenSource(options: TokenSourceOptions): TokenSource {
  checkKeys('createTokenSource', options, KEYS);
  const { clientId, audience, resource, scopes } = options;
  readText('clientId', clientId);
  // Without a secret, the client proves itself by the certificate that its own `fetch` shows.
  if ('clientSecret' in options || !options.fetch) readText('clientSecret', options.clientSecret);
  const issuer = new Issuer(options);
  const scope = scopes === undefined ? undefined : readTexts('scopes', scopes).join(' ');
  let current: Token | undefined;
  let flight: Promise<Token> | undefined;
  let retryAt = Infinity;
  let discardedAt = -Infinity;

  async function request(): Promise<Token> {
    const askedAt = Date.now();
    try {
      const fields = { grant_type: 'client_credentials', scope, audience, resource };
      current = readToken(await issuer.post('token_endpoint', options, fields), askedAt);
      flight = undefined;
      return current;
    } catch (error) {
      retryAt = performance.now() + FAILURE_STANDS_FOR;
      const code = error instanceof Refusal ? error.code : 'provider_unavailable';
      throw new Refusal(code, `No token for the client ${clientId}: ${reasonOf(error)}.`);
    }
  }

  async function get(): Promise<string> {
    const now = Date.now();
    if (current && now < current.renewAt) return current.value;
    if (!flight || performance.now() >= retryAt) {
      retryAt = Infinity;
      flight = request();
      flight.catch(() => {});
    }
    return current && now < current.usableUntil ? current.value : (await flight).value;
  }

  function discard(token: string): boolean {
    if (current?.value !== token) return true;
    // An API that refuses every token must not cause a token request per call.
    if (performance.now() - discardedAt < DISCARD_COOLDOWN) return false;
    discardedAt = performance.now();
    current = undefined;
    return true;
  }

  async function fetchWithToken(input: string | URL | Request, init?: RequestInit, mayRepeat = true) {
    const outgoing = new Request(input, init);
    const token = await get();
    outgoing.headers.set('authorization', `Bearer ${token}`);
    const response = await fetch(outgoing);
    const isRefused = response.status === 401 && saysInvalidToken(response.headers.get('www-authenticate') ?? '');
    if (!isRefused || !mayRepeat || !discard(token) || isReadOnce(init?.body ?? (input as Request).body)) {
      return response;
    }
    await response.body?.cancel();
    return fetchWithToken(input, init, false);
  }

  return { get, discard, fetch: (input, init) => fetchWithToken(input, init) };
}
