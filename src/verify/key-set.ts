import type { JSONWebKeySet, JWTVerifyOptions, JWTVerifyResult } from 'jose';
import * as errors from 'jose/errors';
import { createLocalJWKSet } from 'jose/jwks/local';
import { jwtVerify } from 'jose/jwt/verify';
import { rethrowAsVerdict } from './invalid-token.js';

export const PUBLIC_KEY_ALGORITHMS = 'RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519'.split(' ');

const MAX_AGE = 10 * 60_000;
const COOLDOWN = 5000;

type Keys = ReturnType<typeof createLocalJWKSet>;

const mayBeNewKey = (error: unknown): boolean =>
  error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWSSignatureVerificationFailed;

async function verifyWith(keys: Keys, jwt: string, options: JWTVerifyOptions): Promise<JWTVerifyResult> {
  try {
    return await jwtVerify(jwt, keys, options);
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    for await (const key of error) {
      try {
        return await jwtVerify(jwt, key, options);
      } catch (failure) {
        if (!mayBeNewKey(failure)) throw failure;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}

/**
 * A provider's signing keys. Unlike jose's remote set it keeps working on old keys while the provider is down,
 * and it follows a rotation at once, yet a flood of unknown keys costs one fetch per cooldown.
 */
export class KeySet {
  private keys?: Keys;
  private staleAt = 0;
  private loading?: Promise<Keys>;
  private lastMiss?: { readonly at: number; readonly keys: Promise<Keys> };

  constructor(private readonly fetchKeys: () => Promise<JSONWebKeySet>) {}

  /** `fromProvider` is for a token that came over the back channel, whose unknown key is worth a fetch at any time. */
  async verify(jwt: string, options: JWTVerifyOptions, { fromProvider = false } = {}): Promise<JWTVerifyResult> {
    const allowed = { ...options, algorithms: options.algorithms ?? PUBLIC_KEY_ALGORITHMS };
    const reload = (): Promise<Keys> => (fromProvider ? this.load() : this.loadAfterMiss());
    if (this.keys && performance.now() > this.staleAt) this.load().catch(() => {});
    try {
      return await verifyWith(this.keys ?? (await reload()), jwt, allowed).catch(async (error) => {
        if (!mayBeNewKey(error)) throw error;
        return verifyWith(await reload(), jwt, allowed);
      });
    } catch (error) {
      return rethrowAsVerdict(error);
    }
  }

  private loadAfterMiss(): Promise<Keys> {
    const now = performance.now();
    if (!this.lastMiss || now - this.lastMiss.at > COOLDOWN) this.lastMiss = { at: now, keys: this.load() };
    return this.lastMiss.keys.then(() => this.keys as Keys);
  }

  private load(): Promise<Keys> {
    this.staleAt = Math.max(this.staleAt, performance.now() + COOLDOWN);
    this.loading ??= this.fetchKeys()
      .then((keySet) => {
        // The first load is no miss: a rotation right after it must not wait out the cooldown.
        if (!this.keys) this.lastMiss = undefined;
        this.keys = createLocalJWKSet(keySet);
        this.staleAt = performance.now() + MAX_AGE;
        return this.keys;
      })
      .finally(() => {
        this.loading = undefined;
      });
    return this.loading;
  }
}
