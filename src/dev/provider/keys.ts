import { calculateJwkThumbprint, exportJWK, generateKeyPair } from 'jose';
import type { JWK } from 'oidc-provider';
import { randomSecret } from '../../http/secrets.js';
import { openStateFile } from './state-file.js';

export interface Keys {
  signing: JWK[];
  cookies: string[];
}

/** An RSA key with no `alg`, so that it serves both RS256 and FAPI's PS256. */
export async function createSigningKey(): Promise<JWK> {
  const { privateKey } = await generateKeyPair('RS256', { extractable: true });
  const jwk = await exportJWK(privateKey);
  return { ...jwk, use: 'sig', kid: await calculateJwkThumbprint(jwk) };
}

export async function loadKeys(stateDir: string | undefined, signing?: JWK[]): Promise<Keys> {
  const file = openStateFile<Keys>(stateDir, 'keys.json');
  const kept = file.read();
  if (kept) return kept;
  const keys = { signing: signing ?? [await createSigningKey()], cookies: [randomSecret()] };
  file.write(keys);
  return keys;
}
