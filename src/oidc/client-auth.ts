import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { importPKCS8 } from 'jose/key/import';
import * as client from 'openid-client';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { Refusal } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import { usualClientAuth } from '../oauth/provider-calls.js';
import { algorithmOf, type CredentialFiles } from './credential-files.js';
import type { Metadata } from './discover.js';

/** A typed assertion has `typ: client-authentication+jwt`, which some servers demand and older ones refuse. */
export type AuthForm = NonNullable<ProviderConfig['clientAuth']> | 'typed-assertion' | 'assertion-file';

export async function signingKeyOf(pem: string, kid: string | undefined, offered: readonly string[] | undefined) {
  const key = createPrivateKey(pem);
  const usual = algorithmOf(key) ?? '';
  // FAPI forbids RS256.
  const algorithm = usual === 'RS256' && offered?.includes('PS256') && !offered.includes('RS256') ? 'PS256' : usual;
  return { key: await importPKCS8(key.export({ type: 'pkcs8', format: 'pem' }).toString(), algorithm), kid };
}

/** Ed25519 has an older name, which is the only one that many servers know. */
export function nameAlgorithm(header: Record<string, unknown>, offered: readonly string[] = []): void {
  if (header.alg === 'Ed25519' && offered.includes('EdDSA') && !offered.includes('Ed25519')) header.alg = 'EdDSA';
}

function offeredAt(metadata: Metadata, endpoint: string): readonly unknown[] | undefined {
  const kind = ['revocation', 'introspection'].find((name) => metadata[`${name}_endpoint`] === endpoint);
  const own = kind && metadata[`${kind}_endpoint_auth_methods_supported`];
  return Array.isArray(own) ? own : metadata.token_endpoint_auth_methods_supported;
}

/** The form to try first at an endpoint, and the one for after `invalid_client`. */
export function authFormsOf(
  { clientAuth, clientSecret, clientAssertionFile, assertionAudience = 'issuer' }: ProviderConfig,
  metadata: Metadata,
  endpoint = metadata.token_endpoint,
): readonly [AuthForm, AuthForm?] {
  if (clientAssertionFile) return ['assertion-file'];
  if (clientSecret && !clientAuth) {
    return usualClientAuth(offeredAt(metadata, endpoint)) === 'post' ? ['post', 'basic'] : ['basic', 'post'];
  }
  const form = clientAuth ?? 'private-key-jwt';
  // That type promises the issuer as the only audience.
  return form === 'private-key-jwt' && assertionAudience === 'issuer' ? [form, 'typed-assertion'] : [form];
}

/** The platform replaces the file before the assertion in it expires. */
async function assertionFromFile({
  name,
  clientId,
  clientAssertionFile = '',
}: ProviderConfig): Promise<client.ClientAuth> {
  const assertion = (await readFile(clientAssertionFile, 'utf8').catch(() => '')).trim();
  if (!assertion) {
    throw new Refusal('token_unavailable', 'The gateway has no credentials for the identity provider.', {
      reason: `providers.${name}.clientAssertionFile: ${clientAssertionFile} is empty or cannot be read`,
    });
  }
  return (_server, _client, body) => {
    body.set('client_id', clientId);
    body.set('client_assertion_type', 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer');
    body.set('client_assertion', assertion);
  };
}

export const basicAuth =
  (clientId: string, secret: string): client.ClientAuth =>
  (_server, _client, _body, headers) =>
    headers.set('authorization', `Basic ${Buffer.from(`${clientId}:${secret}`).toString('base64')}`);

export async function clientAuthOf(
  config: ProviderConfig,
  files: CredentialFiles,
  metadata: Metadata,
  endpoint: string,
  form: AuthForm,
): Promise<client.ClientAuth> {
  const { clientId, clientSecret = '' } = config;
  switch (form) {
    case 'assertion-file':
      return assertionFromFile(config);
    case 'post':
      return client.ClientSecretPost(clientSecret);
    case 'basic':
      // openid-client escapes even "-", "_" and ".", which servers that do not decode refuse for no reason.
      return basicAuth(encodeURIComponent(clientId), encodeURIComponent(clientSecret));
    case 'basic-unescaped':
      return basicAuth(clientId, clientSecret);
    case 'tls':
      return client.TlsClientAuth();
    case 'typed-assertion':
    case 'private-key-jwt': {
      const offered = metadata.token_endpoint_auth_signing_alg_values_supported;
      const certificate = files.certificate && new X509Certificate(files.certificate);
      const audiences = { issuer: metadata.issuer, 'token-endpoint': metadata.token_endpoint, endpoint };
      return client.PrivateKeyJwt(await signingKeyOf(files.privateKey ?? '', config.keyId, offered), {
        [client.modifyAssertion](header, payload) {
          payload.aud = audiences[config.assertionAudience ?? 'issuer'];
          nameAlgorithm(header, offered);
          if (form === 'typed-assertion') header.typ = 'client-authentication+jwt';
          if (!certificate) return;
          header.typ ??= 'JWT';
          header.x5t = Buffer.from(certificate.fingerprint.replaceAll(':', ''), 'hex').toString('base64url');
          header['x5t#S256'] = digest(certificate.raw);
        },
      });
    }
  }
}
