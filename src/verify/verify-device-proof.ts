import type { JWK } from 'jose';
import { EmbeddedJWK } from 'jose/jwk/embedded';
import { jwtVerify } from 'jose/jwt/verify';
import { asText } from '../http/json.js';
import { InvalidToken, rethrowAsVerdict } from './invalid-token.js';

export const DEVICE_ALGORITHMS = ['ES256', 'RS256'];

/** Enough for RSA of 4096 bits. */
const LONGEST_MODULUS = 700;

interface DeviceProof {
  readonly key: JWK;
  readonly challenge: string;
  readonly authorization?: string;
}

/** A registration brings its key along. Every later proof must be signed by that one. */
export async function verifyDeviceProof(jwt: string, registered?: JWK): Promise<DeviceProof> {
  const options = { typ: 'dbsc+jwt', algorithms: DEVICE_ALGORITHMS };
  const verifying = registered ? jwtVerify(jwt, registered, options) : jwtVerify(jwt, EmbeddedJWK, options);
  const { payload, protectedHeader } = await verifying.catch(rethrowAsVerdict);
  const challenge = asText(payload.jti);
  if (!challenge) throw new InvalidToken('has no jti claim');
  const { kty, crv, x, y, n, e } = registered ?? protectedHeader.jwk ?? {};
  if (`${n}${e}`.length > LONGEST_MODULUS) throw new InvalidToken('has a key of over 4096 bits');
  return {
    key: kty === 'RSA' ? { kty, n, e } : { kty, crv, x, y },
    challenge,
    authorization: asText(payload.authorization),
  };
}
