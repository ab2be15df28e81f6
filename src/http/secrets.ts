import { hash, randomBytes, randomFillSync, timingSafeEqual } from 'node:crypto';

export const randomSecret = (bytes = 32): string => randomBytes(bytes).toString('base64url');

const NONCE_BYTES = 18;
/** Each file of a folder takes a nonce, and a call for randomness costs more than its bytes. */
const nonces = { bytes: Buffer.alloc(128 * NONCE_BYTES), used: 0 };

/** For a Content-Security-Policy. */
export function createNonce(): string {
  const start = nonces.used;
  if (start === 0) randomFillSync(nonces.bytes);
  nonces.used = (start + NONCE_BYTES) % nonces.bytes.length;
  return nonces.bytes.toString('base64', start, start + NONCE_BYTES);
}

export const digest = (data: string | Buffer): string => hash('sha256', data, 'base64url');

/** Whether the text has the form that `digest` gives, as a session's id and a `state` have. */
export const isDigest = (text: string): boolean => /^[\w-]{43}$/.test(text);

export function sameSecret(given: unknown, expected: string): boolean {
  return typeof given === 'string' && timingSafeEqual(Buffer.from(digest(given)), Buffer.from(digest(expected)));
}
