import { hash, randomBytes, timingSafeEqual } from 'node:crypto';

export const randomSecret = (bytes = 32): string => randomBytes(bytes).toString('base64url');

/** For a Content-Security-Policy. */
export const createNonce = (): string => randomBytes(18).toString('base64');

export const digest = (data: string | Buffer): string => hash('sha256', data, 'base64url');

/** Whether the text has the form that `digest` gives, as a session's id and a `state` have. */
export const isDigest = (text: string): boolean => /^[\w-]{43}$/.test(text);

export function sameSecret(given: unknown, expected: string): boolean {
  return typeof given === 'string' && timingSafeEqual(Buffer.from(digest(given)), Buffer.from(digest(expected)));
}
