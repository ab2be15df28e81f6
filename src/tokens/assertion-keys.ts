import { createECDH } from 'node:crypto';
import type { JWK } from 'jose';
import { digest } from '../http/secrets.js';
import { ASSERTION_TYPE } from '../oauth/assertion.js';
import { createJwtSigner } from '../oidc/sign-jwt.js';
import { deriveKey } from '../sessions/keyring.js';

/** 31 bytes are always below the order of P-256, so every secret gives a valid key. */
const SCALAR_BYTES = 31;

function keyPairOf(secret: string) {
  const scalar = Buffer.concat([Buffer.of(0), deriveKey(secret, 'assertion', SCALAR_BYTES)]);
  const curve = createECDH('prime256v1');
  curve.setPrivateKey(scalar);
  const point = curve.getPublicKey();
  const members = {
    crv: 'P-256',
    kty: 'EC',
    x: point.toString('base64url', 1, 33),
    y: point.toString('base64url', 33),
  };
  // With its members in this order, the hash is the key's thumbprint (RFC 7638).
  const publicKey = { ...members, kid: digest(JSON.stringify(members)), alg: 'ES256', use: 'sig' };
  return {
    publicKey,
    sign: createJwtSigner({ ...members, d: scalar.toString('base64url') }, { typ: ASSERTION_TYPE, kid: publicKey.kid }),
  };
}

type KeyPair = ReturnType<typeof keyPairOf>;

/** One signing key for each session key, derived from it: all nodes have the same ones, and they rotate together. */
export class AssertionKeys {
  private derived?: readonly KeyPair[];

  constructor(private readonly secrets: readonly string[]) {}

  get published(): JWK[] {
    return this.pairs.map(({ publicKey }) => publicKey);
  }

  /** Signs with the first key. The others are only published, so that keys can be rotated. */
  sign(claims: object): string {
    return (this.pairs[0] as KeyPair).sign(claims);
  }

  /** Derived on first use, since most sites need none. */
  private get pairs(): readonly KeyPair[] {
    this.derived ??= this.secrets.map(keyPairOf);
    return this.derived;
  }
}
