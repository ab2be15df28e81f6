import { readFileSync } from 'node:fs';
import { createSecureContext, DEFAULT_CIPHERS, type SecureContext, type SecureContextOptions } from 'node:tls';
import { type Config, sitesOf } from '../config/parse-config.js';
import { indexByHost } from '../config/resolve/site-hosts.js';
import { hostnameOf } from '../http/exchange.js';
import { reasonOf } from '../http/refusal.js';

export interface Certificates {
  /** The top-level certificate, and who must show one. */
  readonly options: SecureContextOptions & { readonly requestCert: boolean; readonly rejectUnauthorized: boolean };
  /** A site's own certificate for the name that a client asks for (SNI), if it has one. */
  contextFor(serverName: string): SecureContext | undefined;
}

/** Node's own list, but with the suite first that browsers ask for first. It takes less CPU than AES-256. */
const CIPHERS = DEFAULT_CIPHERS.split(':')
  .sort((a, b) => Number(b === 'TLS_AES_128_GCM_SHA256') - Number(a === 'TLS_AES_128_GCM_SHA256'))
  .join(':');

/** Reads and checks all the files, so that a bad pair never replaces a good one. Undefined without `tls`. */
export function readCertificates(config: Config): Certificates | undefined {
  const { tls } = config;
  if (!tls) return undefined;
  function read(key: string, files: { readonly cert: string; readonly key: string }) {
    try {
      const options = {
        cert: readFileSync(files.cert),
        key: readFileSync(files.key),
        ciphers: CIPHERS,
        ca: tls?.clientCa && readFileSync(tls.clientCa),
      };
      return { options, context: createSecureContext(options) };
    } catch (error) {
      throw new Error(
        `${key}.cert and ${key}.key must be a PEM certificate and its unencrypted key: ${reasonOf(error)}`,
      );
    }
  }
  const { options } = read('tls', tls);
  const sites = sitesOf(config).map((site) => ({
    site,
    context: site.name && site.tls ? read(`sites.${site.name}.tls`, site.tls).context : undefined,
  }));
  const ownerOf = indexByHost(sites, ({ site }) => site);
  return {
    options: { ...options, requestCert: Boolean(tls.clientCa), rejectUnauthorized: !tls.clientCertOptional },
    contextFor: (serverName) => ownerOf(hostnameOf(serverName))?.context,
  };
}
