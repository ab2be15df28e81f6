import { createPrivateKey, generateKeyPairSync, randomUUID } from 'node:crypto';
import { importJWK } from 'jose/key/import';
import { LRUCache } from 'lru-cache';
import type { CryptoKey, CryptoKeyPair } from 'openid-client';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { digest } from '../http/secrets.js';
import { createJwtSigner, type JwtSigner } from './sign-jwt.js';

/** A private P-256 key as a JWK. */
export type DpopKey = Readonly<Record<'kty' | 'crv' | 'x' | 'y' | 'd', string>>;

export function createDpopKey(): DpopKey {
  const { privateKey } = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  // By way of PEM: exporting a key object straight from its generator can deadlock Node 20.
  return createPrivateKey(privateKey).export({ format: 'jwk' }) as DpopKey;
}

/** Undefined unless the provider is set to use DPoP. */
export const newDpopKeyFor = ({ dpop }: ProviderConfig): DpopKey | undefined => (dpop ? createDpopKey() : undefined);

const publicPart = ({ d, ...rest }: DpopKey) => rest;

export async function importDpopKey(key: DpopKey): Promise<CryptoKeyPair> {
  return {
    privateKey: (await importJWK(key, 'ES256')) as CryptoKey,
    publicKey: (await importJWK(publicPart(key), 'ES256', { extractable: true })) as CryptoKey,
  };
}

const signers = new LRUCache<string, JwtSigner>({ max: 10_000 });

/** RFC 9449 §4.2. openid-client makes proofs only for requests that it sends itself. */
export function makeDpopProof(key: DpopKey, method: string, url: string, token: string, nonce?: string): string {
  const signer = signers.get(key.d) ?? createJwtSigner(key, { typ: 'dpop+jwt', jwk: publicPart(key) });
  signers.set(key.d, signer);
  const claims = {
    jti: randomUUID(),
    htm: method,
    htu: url,
    iat: Math.floor(Date.now() / 1000),
    ath: digest(token),
    nonce,
  };
  return signer(claims);
}
