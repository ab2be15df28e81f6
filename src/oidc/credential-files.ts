import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';

export interface CredentialFiles {
  readonly ca?: string;
  readonly privateKey?: string;
  readonly certificate?: string;
}

const ALGORITHMS: Readonly<Record<string, string>> = {
  rsa: 'RS256',
  prime256v1: 'ES256',
  secp384r1: 'ES384',
  secp521r1: 'ES512',
  ed25519: 'Ed25519',
};

export const algorithmOf = (key: KeyObject): string | undefined =>
  ALGORITHMS[key.asymmetricKeyDetails?.namedCurve ?? key.asymmetricKeyType ?? ''];

export function readCredentialFiles(config: ProviderConfig): CredentialFiles {
  function read(key: keyof CredentialFiles, expected: string, usable: (pem: string) => unknown): string | undefined {
    const path = config[key];
    if (!path) return undefined;
    const pem = readFileSync(path, 'utf8');
    try {
      if (usable(pem)) return pem;
    } catch {
      // Reported below, without OpenSSL's own words.
    }
    throw new Error(`providers.${config.name}.${key}: ${path} is not ${expected}`);
  }
  const certificate = (pem: string): X509Certificate => new X509Certificate(pem);
  const privateKey = read('privateKey', 'an unencrypted RSA, EC or Ed25519 key in PEM', (pem) =>
    algorithmOf(createPrivateKey(pem)),
  );
  return {
    ca: read('ca', 'a PEM certificate', certificate),
    certificate: read('certificate', 'the PEM certificate of privateKey', (pem) =>
      certificate(pem).checkPrivateKey(createPrivateKey(privateKey ?? '')),
    ),
    privateKey,
  };
}
