// ioredis gives all nodes the same TLS options, and drops the errors of the connections on which it discovers nodes.
// These hooks give each node its own options, and report those errors as "node error".
import type { EventEmitter } from 'node:events';
import { type Cluster, type Redis, type RedisOptions, type SentinelAddress, SentinelConnector } from 'ioredis';
import type { TlsFor } from './redis-tls.js';

const reportErrors = (node: Redis, to: EventEmitter | null): Redis =>
  node.on('error', (error) => to?.emit('node error', error, `${node.options.host}:${node.options.port}`));

export function hookClusterNodes(cluster: Cluster, tlsFor?: TlsFor): Cluster {
  return cluster.on('+node', (node: Redis) => {
    node.options.tls = tlsFor?.(node.options.host ?? '');
    // The slots are asked for on a duplicate.
    const duplicate = node.duplicate.bind(node) as (options?: object) => Redis;
    Object.assign(node, { duplicate: (options?: object) => reportErrors(duplicate(options), cluster) });
  });
}

/** With the two methods that its types declare private. */
const OpenConnector = SentinelConnector as unknown as new (
  options: unknown,
) => {
  emitter: EventEmitter | null;
  connectToSentinel(address: SentinelAddress, options?: object): Redis;
  sentinelNatResolve(address: SentinelAddress | null): SentinelAddress | null;
};

export const hookedSentinelConnector = (tlsFor?: TlsFor) =>
  class extends OpenConnector {
    override connectToSentinel(address: SentinelAddress, options?: object): Redis {
      return reportErrors(super.connectToSentinel(address, { ...options, tls: tlsFor?.(address.host) }), this.emitter);
    }

    /** What this gives for the primary is passed to `tls.connect`. */
    override sentinelNatResolve(address: SentinelAddress | null): SentinelAddress | null {
      return address && { ...address, ...tlsFor?.(address.host) };
    }
  } as unknown as RedisOptions['Connector'];
