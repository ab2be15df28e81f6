import { createPrivateKey, X509Certificate } from 'node:crypto';
import { importPKCS8 } from 'jose/key/import';
import * as client from 'openid-client';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { digest } from '../http/secrets.js';
import { usualClientAuth } from '../oauth/provider-calls.js';
import { algorithmOf, type CredentialFiles } from './credential-files.js';
import type { Metadata } from './discover.js';

export async function signingKeyOf(pem: string, kid: string | undefined, offered: readonly string[] | undefined) {
  const key = createPrivateKey(pem);
  const usual = algorithmOf(key) ?? '';
  // FAPI forbids RS256.
  const algorithm = usual === 'RS256' && offered?.includes('PS256') && !offered.includes('RS256') ? 'PS256' : usual;
  return { key: await importPKCS8(key.export({ type: 'pkcs8', format: 'pem' }).toString(), algorithm), kid };
}

export function clientAuthMethodOf(
  config: ProviderConfig,
  metadata: Metadata,
): NonNullable<ProviderConfig['clientAuth']> {
  if (config.clientAuth) return config.clientAuth;
  if (!config.clientSecret) return 'private-key-jwt';
  return usualClientAuth(metadata.token_endpoint_auth_methods_supported);
}

export const basicAuth =
  (clientId: string, secret: string): client.ClientAuth =>
  (_server, _client, _body, headers) =>
    headers.set('authorization', `Basic ${Buffer.from(`${clientId}:${secret}`).toString('base64')}`);

export async function clientAuthOf(
  config: ProviderConfig,
  files: CredentialFiles,
  metadata: Metadata,
  endpoint = metadata.token_endpoint,
): Promise<client.ClientAuth> {
  const { clientId, clientSecret = '' } = config;
  switch (clientAuthMethodOf(config, metadata)) {
    case 'post':
      return client.ClientSecretPost(clientSecret);
    case 'basic':
      // openid-client escapes even "-", "_" and ".", which servers that do not decode refuse for no reason.
      return basicAuth(encodeURIComponent(clientId), encodeURIComponent(clientSecret));
    case 'basic-unescaped':
      return basicAuth(clientId, clientSecret);
    case 'tls':
      return client.TlsClientAuth();
    case 'private-key-jwt': {
      const offered = metadata.token_endpoint_auth_signing_alg_values_supported;
      const certificate = files.certificate && new X509Certificate(files.certificate);
      const audiences = { issuer: metadata.issuer, 'token-endpoint': metadata.token_endpoint, endpoint };
      return client.PrivateKeyJwt(await signingKeyOf(files.privateKey ?? '', config.keyId, offered), {
        [client.modifyAssertion](header, payload) {
          payload.aud = audiences[config.assertionAudience ?? 'issuer'];
          if (!certificate) return;
          header.typ = 'JWT';
          header.x5t = Buffer.from(certificate.fingerprint.replaceAll(':', ''), 'hex').toString('base64url');
          header['x5t#S256'] = digest(certificate.raw);
        },
      });
    }
  }
}
