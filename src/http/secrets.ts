import { hash, randomBytes, timingSafeEqual } from 'node:crypto';

export const randomSecret = (bytes = 32): string => randomBytes(bytes).toString('base64url');

/** For a Content-Security-Policy. */
export const createNonce = (): string => randomBytes(18).toString('base64');

export const digest = (data: string | Buffer): string => hash('sha256', data, 'base64url');

export function sameSecret(given: unknown, expected: string): boolean {
  return typeof given === 'string' && timingSafeEqual(Buffer.from(digest(given)), Buffer.from(digest(expected)));
}
