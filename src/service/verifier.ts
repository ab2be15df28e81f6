import type { KeyObject } from 'node:crypto';
import { asText } from '../http/json.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { BearerVerifier, readAuthorization, refuseBearer } from '../verify/bearer-verifier.js';
import { checkRules, type Subject } from '../verify/check-rules.js';
import { type Claims, rolesOf, scopesOf } from '../verify/claims.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { KeySet } from '../verify/key-set.js';
import { createAssertionReader } from './assertion-reader.js';
import type { Caller } from './caller.js';
import { checkKeys, readMilliseconds, readText, readTexts } from './check-options.js';
import { type Client, ISSUER_KEYS, Issuer, type IssuerOptions, outage } from './issuer.js';
import { type Rules, readRules } from './read-rules.js';
import { createReplayGuard } from './replay-guard.js';

export interface VerifierOptions extends IssuerOptions {
  /** The token must be for one of these. */
  readonly audience: string | readonly string[];
  /** Check the gateway's assertions in place of access tokens; `issuer` is then its `publicUrl`. Text names their header. */
  readonly assertion?: boolean | string;
  /** The claim that names the audience, where that is not `aud`. */
  readonly audienceClaim?: string;
  /** Those of the audiences that are client ids too. Their tokens need a sign that they are no ID tokens. */
  readonly clientIds?: readonly string[];
  /** Ask the provider about each token (RFC 7662) as this client, in place of checking a signature. */
  readonly introspection?: Client & { readonly allowMissingAudience?: boolean };
  /** Accept an access token that cannot be told from an ID token. A real ID token for the audience may then pass too. */
  readonly allowIdTokenLookalikes?: boolean;
  /** By default all public-key algorithms, or with `secret` all HMAC ones. */
  readonly algorithms?: readonly string[];
  /** A shared secret that signs the tokens, in place of the provider's keys. */
  readonly secret?: string;
  /** Opens encrypted tokens. */
  readonly decryptionKey?: KeyObject;
  /** How long a good result is reused, in milliseconds. The default is 30 s. */
  readonly cacheFor?: number;
  /** By default `roles` and `role`. */
  readonly roleClaims?: readonly string[];
  /** What callers put before a request's path. Without it, DPoP-bound tokens are refused. */
  readonly publicUrl?: string;
  /** True only the first time that a DPoP proof's id is seen. The default remembers within this process. */
  readonly firstUse?: (id: string, until: number) => boolean | Promise<boolean>;
  /** Sees every refusal. The default prints the cause of an outage. */
  readonly onRefusal?: (refusal: Refusal) => void;
}

/** What a request shows. A token needs `authorization`, an assertion `header`, and a bound token the rest. */
export interface Incoming {
  readonly authorization?: string;
  /** Gives a header by its name in lower case. */
  readonly header?: (name: string) => string | null | undefined;
  readonly dpop?: string;
  readonly method?: string;
  readonly path?: string;
  /** The client certificate, in DER. */
  readonly certificate?: () => Buffer | undefined;
}

export interface Verifier {
  /** Rejects with a `Refusal`, whose `status`, `message` and `extras.headers` are for the caller. */
  verify(request: Incoming, rules?: Rules): Promise<Caller>;
}

/** What a request has proved. */
type Identify = (request: Incoming) => Promise<Pick<Subject, 'claims' | 'bearer'>>;

const KEYS = [...ISSUER_KEYS, 'audience', 'assertion', 'roleClaims', 'onRefusal'];
const TOKEN_KEYS = [
  ...['audienceClaim', 'clientIds', 'introspection', 'algorithms', 'secret', 'decryptionKey'],
  ...['allowIdTokenLookalikes', 'cacheFor', 'publicUrl', 'firstUse'],
];

function checkOptions(options: VerifierOptions): void {
  const { introspection, secret, publicUrl } = options;
  checkKeys('createVerifier', options, [...KEYS, ...TOKEN_KEYS]);
  if (options.assertion) checkKeys('With assertion, createVerifier', options, KEYS);
  if (introspection) {
    checkKeys('introspection', introspection, ['clientId', 'clientSecret', 'clientAuth', 'allowMissingAudience']);
    readText('introspection.clientId', introspection.clientId);
  }
  if (secret !== undefined && readText('secret', secret).length < 32) {
    throw new TypeError('secret must have 32 characters or more.');
  }
  if (publicUrl !== undefined && !/^https?:$/.test(URL.parse(publicUrl)?.protocol ?? '')) {
    throw new TypeError('publicUrl must be an http or https URL.');
  }
}

function createBearerVerifier(options: VerifierOptions): BearerVerifier {
  const { introspection, secret } = options;
  const issuer = new Issuer(options);
  async function introspect(client: Client, token: string): Promise<Claims> {
    const fields = { token, token_type_hint: 'access_token' };
    const { status, json } = await issuer.post('introspection_endpoint', client, fields);
    if (status === 200 && typeof json?.active === 'boolean') return json;
    // RFC 7662 §2.3: an error is about us, never about the caller's token.
    throw outage(`introspection as ${client.clientId}: answered ${status === 200 ? 'with no verdict' : status}`);
  }
  return new BearerVerifier({
    ...options,
    audience: readTexts('audience', options.audience),
    // Only discovery tells whether the provider's name ends in a slash.
    isIssuer: async ({ iss }) => iss === (secret ? options.issuer : (await issuer.metadata()).issuer),
    keys: new KeySet(() => issuer.keys()),
    introspect: introspection && ((token) => introspect(introspection, token)),
    allowMissingAudience: introspection?.allowMissingAudience,
    cacheFor: readMilliseconds('cacheFor', options.cacheFor ?? 30_000),
    firstUse: options.firstUse ?? createReplayGuard(),
  });
}

function createTokenReader(options: VerifierOptions): Identify {
  const { publicUrl } = options;
  const verifier = createBearerVerifier(options);

  return async ({ authorization, dpop, method = '', path = '', certificate }) => {
    const bearer = readAuthorization(authorization);
    if (!bearer) throw refuseBearer();
    try {
      // The Host header will not do: whoever replays a proof chooses that too.
      if (bearer.scheme === 'DPoP' && !publicUrl) {
        throw new InvalidToken('has a DPoP proof, which this service cannot check since it has no publicUrl');
      }
      const url = withoutEndSlash(publicUrl ?? '') + path;
      return { bearer, claims: await verifier.verify({ ...bearer, method, url, proof: dpop, certificate }) };
    } catch (error) {
      throw error instanceof InvalidToken ? refuseBearer(error, bearer.scheme) : error;
    }
  };
}

/** Prints each cause once a minute at most: an outage strikes every request. */
function createOutagePrinter(): (refusal: Refusal) => void {
  let last = { reason: '', at: 0 };
  return (refusal) => {
    const reason = reasonOf(refusal);
    if (refusal.status < 500 || (reason === last.reason && Date.now() - last.at < 60_000)) return;
    last = { reason, at: Date.now() };
    console.error(`coatcheck/service cannot check tokens: ${reason}`);
  };
}

export const asRefusal = (error: unknown): Refusal =>
  error instanceof Refusal
    ? error
    : new Refusal('internal_error', 'The token could not be checked.', { reason: reasonOf(error) });

/** Validates one issuer's access tokens as the gateway does, or a gateway's assertions. Throws at once if the options are wrong. */
export function createVerifier(options: VerifierOptions): Verifier {
  checkOptions(options);
  const { onRefusal = createOutagePrinter() } = options;
  const roleClaims = readTexts('roleClaims', options.roleClaims ?? ['roles', 'role']);
  const identify: Identify = options.assertion ? createAssertionReader(options) : createTokenReader(options);

  return {
    async verify(request, rules = {}) {
      const checked = readRules(rules);
      try {
        const { bearer, claims } = await identify(request);
        const scopes = scopesOf(claims);
        checkRules({ claims, scopes, roleClaims, bearer }, checked);
        return {
          sub: asText(claims.sub),
          roles: rolesOf(claims, roleClaims),
          scopes,
          // The original stays in the cache, where a handler's changes would decide later calls.
          claims: structuredClone(claims),
          expiresAt: (bearer && Number(claims.exp) * 1000) || undefined,
        };
      } catch (error) {
        const refusal = asRefusal(error);
        onRefusal(refusal);
        throw refusal;
      }
    },
  };
}
