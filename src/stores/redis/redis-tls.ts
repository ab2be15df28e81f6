import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';

export type TlsFor = (host: string) => ConnectionOptions;

/**
 * Cluster and Sentinel announce nodes by IP address, while the certificate often names only the host in the URL.
 * So a node's certificate may name the node itself or any of `urlHosts`.
 */
export function tlsForNodes(urlHosts: readonly string[], ca: Buffer | undefined): TlsFor {
  return (host) => {
    const names = [host, ...urlHosts];
    return {
      ca,
      // SNI may not hold an address (RFC 6066, section 3).
      servername: names.find((name) => !isIP(name)),
      checkServerIdentity(_servername, certificate) {
        const errors = names.map((name) => checkServerIdentity(name, certificate));
        return errors.includes(undefined) ? undefined : errors[0];
      },
    };
  };
}
