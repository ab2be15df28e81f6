import type { KeyObject } from 'node:crypto';
import { compactDecrypt } from 'jose/jwe/compact/decrypt';
import { decodeJwt } from 'jose/jwt/decode';
import { jwtVerify } from 'jose/jwt/verify';
import { LRUCache } from 'lru-cache';
import { Refusal } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import { formatChallenge } from '../oauth/challenges.js';
import { checkBinding, type FirstUse, InvalidProof, type Presentation } from './check-binding.js';
import { checkTokenKind } from './check-token-kind.js';
import { CLOCK_TOLERANCE_SECONDS, type Claims, textsOf } from './claims.js';
import { InvalidToken, OtherIssuer, rethrowAsVerdict } from './invalid-token.js';
import type { KeySet } from './key-set.js';

interface VerifierOptions {
  readonly audience: readonly string[];
  /** Where a provider names the audience in another claim than `aud`. */
  readonly audienceClaim?: string;
  /** Clients whose ID tokens this issuer signs; such an audience needs a sign that the token is none. */
  readonly clientIds?: readonly string[];
  readonly isIssuer: (claims: Claims) => boolean | Promise<boolean>;
  /** For an introspection answer, which need not name its issuer. */
  readonly admitsTenant?: (claims: Claims) => boolean;
  readonly keys: KeySet;
  readonly secret?: string;
  readonly algorithms?: readonly string[];
  readonly decryptionKey?: KeyObject;
  /** Asks the provider, in place of checking a signature. */
  readonly introspect?: (token: string) => Promise<Claims>;
  readonly allowMissingAudience?: boolean;
  readonly allowIdTokenLookalikes?: boolean;
  /** How long a good result is reused, in milliseconds. Never beyond the token's expiry. */
  readonly cacheFor: number;
  readonly firstUse: FirstUse;
}

interface Content {
  readonly claims: Claims;
  /** The `typ` header of a JWT. */
  readonly type?: unknown;
}

const HMAC_ALGORITHMS = ['HS256', 'HS384', 'HS512'];
const CACHED_TOKENS = 10_000;
const REFUSED_FOR = 2000;
const NOT_BEFORE_TOLERANCE_SECONDS = 30;

/** Undefined when the header is absent or of another scheme. */
export function readAuthorization(header = ''): Pick<Presentation, 'scheme' | 'token'> | undefined {
  const [prefix, scheme] = /^(bearer|dpop)(?:\s+|$)/i.exec(header) ?? [];
  return prefix ? { scheme: scheme?.length === 4 ? 'DPoP' : 'Bearer', token: header.slice(prefix.length) } : undefined;
}

/** RFC 6750 §3: a request with no token gets no error code. */
export function refuseBearer(verdict?: InvalidToken, scheme = 'Bearer'): Refusal {
  const message = verdict ? `The token ${verdict.message}.` : 'This needs a bearer token.';
  const error = verdict instanceof InvalidProof ? 'invalid_dpop_proof' : 'invalid_token';
  const challenge = formatChallenge(scheme, verdict && { error, error_description: message });
  return new Refusal('unauthenticated', message, {
    headers: ['www-authenticate', challenge],
    reason: verdict && message,
  });
}

/** `exp` is compared with the clock at each use, as a result may come from the cache. */
function checkTimes(claims: Claims): void {
  const wrong = ['exp', 'nbf', 'iat'].find((name) => claims[name] !== undefined && typeof claims[name] !== 'number');
  if (wrong) throw new InvalidToken(`has a wrong ${wrong} claim`);
  const now = Date.now() / 1000;
  if (Number(claims.nbf) > now + NOT_BEFORE_TOLERANCE_SECONDS) throw new InvalidToken('is not valid yet');
  if (Number(claims.iat) > now + CLOCK_TOLERANCE_SECONDS) throw new InvalidToken('was issued in the future');
}

function readUnverified(jwt: string): Claims {
  try {
    return decodeJwt(jwt);
  } catch (error) {
    return rethrowAsVerdict(error);
  }
}

/** Validates one issuer's access tokens. Throws `InvalidToken` for a verdict and `Refusal` for an outage. */
export class BearerVerifier {
  private readonly results = new LRUCache<string, Promise<Claims>>({
    maxSize: CACHED_TOKENS,
    sizeCalculation: () => 1,
  });

  constructor(private readonly options: VerifierOptions) {}

  async verify(shown: Presentation): Promise<Claims> {
    const claims = await this.cached(shown.token);
    if (typeof claims.exp === 'number' && claims.exp * 1000 <= Date.now()) throw new InvalidToken('has expired');
    if (claims.cnf !== undefined || shown.scheme === 'DPoP') await checkBinding(claims, shown, this.options.firstUse);
    return claims;
  }

  /** Whether `verify` can answer without asking the provider. */
  remembers(token: string): boolean {
    return this.results.has(digest(token));
  }

  private cached(token: string): Promise<Claims> {
    const key = digest(token);
    const known = this.results.get(key);
    if (known) return known;
    const result = this.validate(token);
    // To the cache, zero means for ever.
    this.results.set(key, result, { ttl: Math.max(1, this.options.cacheFor) });
    result.catch((error) => {
      // Only a verdict that cost a call to the provider is worth keeping.
      if (this.options.introspect && error instanceof InvalidToken) this.results.set(key, result, { ttl: REFUSED_FOR });
      else this.results.delete(key);
    });
    return result;
  }

  private async validate(token: string): Promise<Claims> {
    if (!/^[\x21-\x7e]+$/.test(token)) throw new InvalidToken('is empty or malformed');
    const { introspect, audience, audienceClaim = 'aud', clientIds = [], allowMissingAudience } = this.options;
    const { claims, type } = await (introspect ? this.readAnswer(await introspect(token)) : this.readJwt(token));
    checkTimes(claims);
    const named = textsOf(claims[audienceClaim]);
    if (introspect && allowMissingAudience && named.length === 0) {
      // A refresh token is active too, has scopes, and names no audience either.
      checkTokenKind(claims, type, 'mark');
    } else {
      if (!named.some((name) => audience.includes(name))) throw new InvalidToken('is for another audience');
      checkTokenKind(
        claims,
        type,
        named.some((name) => clientIds.includes(name)) ? 'sign' : 'nothing',
        this.options.allowIdTokenLookalikes,
      );
    }
    return claims;
  }

  private async readAnswer(claims: Claims): Promise<Content> {
    if (claims.active !== true) throw new InvalidToken('is not active');
    if (claims.iss !== undefined && !(await this.options.isIssuer(claims))) throw new OtherIssuer();
    if (this.options.admitsTenant?.(claims) === false) throw new OtherIssuer();
    return { claims };
  }

  private async readJwt(token: string): Promise<Content> {
    const { keys, secret, algorithms, decryptionKey, isIssuer } = this.options;
    let jwt = token;
    if (token.split('.').length === 5) {
      if (!decryptionKey) throw new InvalidToken('is encrypted, and no decryption key is configured');
      // Anyone can encrypt to a public key, so what is inside must still be signed.
      const { plaintext } = await compactDecrypt(token, decryptionKey).catch(rethrowAsVerdict);
      jwt = Buffer.from(plaintext).toString();
    }
    // Before the signature, so that another issuer's tokens neither reload our keys nor wait for them.
    if (!(await isIssuer(readUnverified(jwt)))) throw new OtherIssuer();
    const checks = {
      requiredClaims: ['exp'],
      clockTolerance: NOT_BEFORE_TOLERANCE_SECONDS,
      algorithms: algorithms?.slice() ?? (secret ? HMAC_ALGORITHMS : undefined),
    };
    const { payload, protectedHeader } = await (secret
      ? jwtVerify(jwt, Buffer.from(secret), checks).catch(rethrowAsVerdict)
      : keys.verify(jwt, checks));
    return { claims: payload, type: protectedHeader.typ };
  }
}
