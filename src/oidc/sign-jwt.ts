import { createPrivateKey, type JsonWebKey, sign } from 'node:crypto';

export type JwtSigner = (claims: object) => string;

const encode = (value: unknown): string => Buffer.from(JSON.stringify(value)).toString('base64url');

/** Signs with ES256. jose would go by way of the thread pool, which costs more than the signature. */
export function createJwtSigner(privateJwk: JsonWebKey, header: object): JwtSigner {
  const key = createPrivateKey({ key: privateJwk, format: 'jwk' });
  const encodedHeader = encode({ ...header, alg: 'ES256' });
  return (claims) => {
    const signed = `${encodedHeader}.${encode(claims)}`;
    return `${signed}.${sign('sha256', Buffer.from(signed), { key, dsaEncoding: 'ieee-p1363' }).toString('base64url')}`;
  };
}
