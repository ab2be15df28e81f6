import * as errors from 'jose/errors';
import { Refusal } from '../http/refusal.js';

/** A verdict on a token, as opposed to an outage. The message reads on from "the token", and quotes none of it. */
export class InvalidToken extends Error {
  override readonly name = 'InvalidToken';
}

/** The one verdict that leaves the question open for another provider. */
export class OtherIssuer extends InvalidToken {
  constructor() {
    super('is from another issuer');
  }
}

/** No key of the issuer's vouches for the token. */
export class UntrustedSignature extends InvalidToken {}

/** Whatever jose throws about a token is a verdict. An outage while fetching keys passes through. */
export function rethrowAsVerdict(error: unknown): never {
  if (error instanceof Refusal || error instanceof InvalidToken) throw error;
  if (error instanceof errors.JWTExpired) throw new InvalidToken(error.claim === 'iat' ? 'is too old' : 'has expired');
  if (error instanceof errors.JWTClaimValidationFailed) {
    if (error.claim === 'nbf' && error.reason === 'check_failed') throw new InvalidToken('is not valid yet');
    throw new InvalidToken(`has ${error.reason === 'missing' ? 'no' : 'a wrong'} ${error.claim} claim`);
  }
  if (error instanceof errors.JOSEAlgNotAllowed) throw new UntrustedSignature('uses an algorithm that is not allowed');
  if (error instanceof errors.JWKSNoMatchingKey) throw new UntrustedSignature('is signed with an unknown key');
  if (error instanceof errors.JWSSignatureVerificationFailed) throw new UntrustedSignature('has a wrong signature');
  if (error instanceof errors.JWEDecryptionFailed) throw new InvalidToken('cannot be decrypted');
  throw new InvalidToken('is not a well-formed JWT');
}
