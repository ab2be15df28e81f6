import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { requireProgram } from '../../scripts/programs.mjs';
import { createCa } from './certificates.js';
import { freePort } from './ports.js';
import { ROOT, startProcess } from './process.js';
import { tempFolder } from './temp.js';

const HOST = '127.0.0.1';

/** The certificate's authority, and its names if they are not all of loopback's. */
type Tls = { ca: ReturnType<typeof createCa>; names?: string[] };

/** `settings` are further lines of redis.conf. With `persist`, every answered write survives a restart. */
type Options = { program?: string; password?: string; tls?: true | Tls; persist?: boolean; settings?: string[] };

/** The rules that docs/sessions.md gives the gateway's Redis user. */
export const documentedAcl = () =>
  /^ACL SETUSER gateway on >PASSWORD (.+)$/m.exec(readFileSync(join(ROOT, 'docs/sessions.md'), 'utf8'))[1];

async function startServer({ program = 'redis-server', password, tls, settings = [] }: Options, args: string[] = []) {
  const port = await freePort();
  const { ca, names }: Partial<Tls> = tls === true ? { ca: createCa() } : (tls ?? {});
  const own = ca?.issueServer(names);
  // Nodes of a Cluster show each other a client certificate.
  const client = ca?.issueClient();
  const lines = [
    `bind ${HOST}`,
    ...(own
      ? ['port 0', `tls-port ${port}`, `tls-cert-file "${own.certFile}"`, `tls-key-file "${own.keyFile}"`]
      : [`port ${port}`]),
    ...(own
      ? ['tls-auth-clients no', `tls-ca-cert-file "${ca.certFile}"`, 'tls-replication yes', 'tls-cluster yes']
      : []),
    ...(client ? [`tls-client-cert-file "${client.certFile}"`, `tls-client-key-file "${client.keyFile}"`] : []),
    ...(password ? [`requirepass ${JSON.stringify(password)}`] : []),
    ...settings,
  ];
  const folder = tempFolder({ 'redis.conf': `${lines.join('\n')}\n` });
  let child: ReturnType<typeof startProcess>;

  const server = {
    host: HOST,
    port,
    url: `${tls ? 'rediss' : 'redis'}://${password ? `:${encodeURIComponent(password)}@` : ''}${HOST}:${port}`,
    ca,
    folder,

    /** Runs one command on a connection of its own. */
    async command(name: string, ...values) {
      const client = new Redis(port, HOST, {
        password,
        tls: ca && { ca: ca.cert, checkServerIdentity: () => undefined },
        protocol: 2,
        enableReadyCheck: false,
        retryStrategy: null,
        commandTimeout: 5000,
      });
      client.on('error', () => {}); // The command itself rejects.
      try {
        return await client.call(name, ...values);
      } finally {
        client.disconnect();
      }
    },
    waitUntil: (what: string, check) => child.waitUntil(what, check),

    async start() {
      child = startProcess(requireProgram(program), [join(folder, 'redis.conf'), ...args], { cwd: folder });
      await child.waitUntil('an answer to PING', () => server.command('PING'));
    },
    /** Ends it by SIGKILL, as a crash would. `start` brings it back on the same port. */
    async stop() {
      await child.stop();
    },
    async restart() {
      await server.stop();
      await server.start();
    },
    /** Connections stay open and nothing is answered until `thaw`. */
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
  };
  await server.start();
  return server;
}

export function startRedis({ persist, settings = [], ...options }: Options = {}) {
  const storage = persist ? ['appendonly yes', 'appendfsync always'] : [];
  return startServer({ ...options, settings: ['save ""', ...storage, ...settings] });
}

const stopAll = (servers) => Promise.all(servers.map((server) => server.stop()));

/** A primary, its replica and one Sentinel. `password` guards the two data servers. */
export async function startSentinel({ name = 'main', password, tls }: Options & { name?: string } = {}) {
  const quoted = JSON.stringify(password);
  const settings = ['repl-diskless-sync-delay 0', ...(password ? [`masterauth ${quoted}`] : [])];
  const primary = await startRedis({ password, tls, settings });
  const replica = await startRedis({ password, tls, settings: [...settings, `replicaof ${HOST} ${primary.port}`] });

  // WAIT covers the writes of its own connection only, so the two offsets are compared instead.
  async function replicated() {
    const offset = (info) => Number(/master_repl_offset:(\d+)/.exec(info)[1]);
    await primary.command('PUBLISH', 'replicated', '');
    const written = offset(await primary.command('INFO', 'replication'));
    await replica.waitUntil('the replica to catch up', async () => {
      const info = await replica.command('INFO', 'replication');
      return info.includes('master_link_status:up') && offset(info) >= written;
    });
  }
  await replicated();

  const watch = [
    `sentinel monitor ${name} ${HOST} ${primary.port} 1`,
    `sentinel down-after-milliseconds ${name} 1000`,
    `sentinel failover-timeout ${name} 3000`,
    ...(password ? [`sentinel auth-pass ${name} ${quoted}`] : []),
  ];
  const sentinel = await startServer({ tls, settings: watch }, ['--sentinel']);
  await sentinel.waitUntil('Sentinel to see the replica', async () => {
    const [fields] = await sentinel.command('SENTINEL', 'REPLICAS', name);
    return fields[fields.indexOf('master-link-status') + 1] === 'ok';
  });

  return {
    name,
    primary,
    replica,
    sentinel,
    /** Kills the primary once the replica has all its writes, and waits until Sentinel names the replica. */
    async failover() {
      await replicated();
      await primary.stop();
      await sentinel.waitUntil('the failover', async () => {
        const [, port] = await sentinel.command('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name);
        return Number(port) === replica.port;
      });
    },
    stop: () => stopAll([sentinel, replica, primary]),
  };
}

/** A Cluster of primaries with no replicas. Needs Redis 7 or later. */
export async function startCluster({ shards = 3, settings = [], ...options }: Options & { shards?: number } = {}) {
  const firstSlot = (index) => Math.floor((index * 16_384) / shards);
  const nodes = await Promise.all(
    Array.from({ length: shards }, async (_, index) => {
      const busPort = await freePort();
      const own = ['cluster-enabled yes', `cluster-port ${busPort}`, `cluster-announce-ip ${HOST}`];
      const node = await startRedis({ ...options, settings: [...own, ...settings] });
      await node.command('CLUSTER', 'ADDSLOTSRANGE', firstSlot(index), firstSlot(index + 1) - 1);
      await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
      return { ...node, busPort };
    }),
  );
  // Introducing every pair is quicker than waiting for gossip.
  for (const [index, node] of nodes.entries()) {
    for (const other of nodes.slice(0, index)) await node.command('CLUSTER', 'MEET', HOST, other.port, other.busPort);
  }
  for (const node of nodes) {
    await node.waitUntil('the cluster to form', async () =>
      /cluster_state:ok/.test(await node.command('CLUSTER', 'INFO')),
    );
  }
  return { nodes, stop: () => stopAll(nodes) };
}
