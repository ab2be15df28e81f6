import { readFileSync } from 'node:fs';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import type { RedisTarget } from '../../config/resolve/resolve-session.js';
import { hookClusterNodes, hookedSentinelConnector } from './redis-nodes.js';
import { tlsForNodes } from './redis-tls.js';

export type Connection = Redis | Cluster;

const COMMAND_TIMEOUT = 1000;
const SILENT_SOCKET_TIMEOUT = 3000;

const retryDelay = (attempt: number): number => Math.min(attempt * 50, 500);

/** Commands fail at once when there is no connection: a queued or repeated write could land long after its time. */
export function connect(
  { mode, nodes, tls, prefix, master, ...target }: RedisTarget,
  caFile?: string,
  protocol: 2 | 3 = 3,
): Connection {
  const tlsOptions = tls ? { ca: caFile ? readFileSync(caFile) : undefined } : undefined;
  const tlsFor =
    tlsOptions &&
    tlsForNodes(
      nodes.map(({ host }) => host),
      tlsOptions.ca,
    );
  const options = {
    protocol,
    username: target.username,
    password: target.password,
    tls: tlsOptions,
    commandTimeout: COMMAND_TIMEOUT,
    connectTimeout: SILENT_SOCKET_TIMEOUT,
    // A peer that vanished without a reset would otherwise hold the connection for many minutes.
    socketTimeout: SILENT_SOCKET_TIMEOUT,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
    autoResubscribe: false,
    // After a failover the old primary comes back as a replica.
    reconnectOnError: (error: Error) => error.message.includes('READONLY'),
  } satisfies RedisOptions;
  if (mode === 'cluster') {
    const cluster = new Cluster([...nodes], {
      redisOptions: options,
      enableOfflineQueue: false,
      clusterRetryStrategy: retryDelay,
      slotsRefreshInterval: 5000,
      maxRedirections: 4,
      // Certificates name hosts, not the addresses that they resolve to.
      dnsLookup: tls ? (host, done) => done(null, host) : undefined,
    });
    return hookClusterNodes(cluster, tlsFor);
  }
  const common = { ...options, db: target.db, enableOfflineQueue: false, retryStrategy: retryDelay };
  if (mode === 'single') {
    const [{ host, port }] = nodes as [RedisTarget['nodes'][number]];
    return new Redis({
      ...common,
      host,
      port,
      tls: tlsFor?.(host),
    });
  }
  return new Redis({
    ...common,
    sentinels: [...nodes],
    name: master,
    sentinelUsername: target.sentinelUsername,
    sentinelPassword: target.sentinelPassword,
    sentinelTLS: tlsOptions,
    Connector: hookedSentinelConnector(tlsFor),
    enableTLSForSentinelMode: tls,
    sentinelRetryStrategy: retryDelay,
    sentinelCommandTimeout: COMMAND_TIMEOUT,
    failoverDetector: true,
  });
}
