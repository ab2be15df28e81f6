import { execFileSync } from 'node:child_process';
import { chownSync, readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import pg from 'pg';
import { requireProgram } from '../../scripts/programs.mjs';
import type { createCa } from './certificates.js';
import { atEnd } from './cleanup.js';
import { freePort } from './ports.js';
import { startProcess } from './process.js';
import { tempFolder } from './temp.js';

const HOST = '127.0.0.1';
const NOBODY = 65_534;
const IS_ROOT = process.getuid?.() === 0;

export const PASSWORD = 'p@ss:w/rd that must not leak';

export const postgresUrl = (port: number, user = 'gateway') =>
  `postgres://${user}:${encodeURIComponent(PASSWORD)}@${HOST}:${port}/postgres`;

/** Neither PostgreSQL nor PgBouncer runs as root. */
function startUnprivileged(program: string, args: string[], cwd: string) {
  if (!IS_ROOT) return startProcess(program, args, { cwd });
  const drop = [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'];
  return startProcess(requireProgram('setpriv'), [...drop, program, ...args], { cwd });
}

function unprivilegedFolder(files: Record<string, string>) {
  const folder = tempFolder();
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, { mode: 0o600 });
  if (IS_ROOT) for (const name of ['', ...readdirSync(folder)]) chownSync(join(folder, name), NOBODY, NOBODY);
  return folder;
}

async function connect(port: number, user: string) {
  const client = new pg.Client({ host: HOST, port, user, password: PASSWORD, database: 'postgres', ssl: false });
  client.on('error', () => {}); // The query itself rejects.
  await client.connect();
  return client;
}

async function queryOnce(port: number, user: string, sql: string) {
  const client = await connect(port, user);
  const results = await client.query(sql).finally(() => client.end());
  return [results].flat().at(-1).rows;
}

/** The statements with which docs/sessions.md sets up the gateway's role. */
const documentedRole = () =>
  /^CREATE ROLE gateway [^`]+/m
    .exec(readFileSync(join(import.meta.dirname, '../../docs/sessions.md'), 'utf8'))[0]
    .replace("'PASSWORD'", `'${PASSWORD}'`);

/** A server with the role of the docs. With `tls`, that role gets in only over TLS. */
export async function startPostgres({ tls }: { tls?: { ca: ReturnType<typeof createCa>; names?: string[] } } = {}) {
  const port = await freePort();
  const program = realpathSync(requireProgram('postgres'));
  const own = tls?.ca.issueServer(tls.names);
  const folder = unprivilegedFolder({
    password: PASSWORD,
    'hba.conf': `host all admin ${HOST}/32 scram-sha-256\n${tls ? 'hostssl' : 'host'} all all ${HOST}/32 scram-sha-256\n`,
    ...(own && { 'cert.pem': own.cert, 'key.pem': own.key }),
  });
  const data = join(folder, 'data');
  const init = ['-D', data, '-U', 'admin', '--pwfile=password', '--auth=reject', '--no-sync', '--no-locale', '-EUTF8'];
  const made = await startUnprivileged(join(dirname(program), 'initdb'), init, folder).waitForExit();
  if (made.status !== 0) throw new Error(made.output);
  const settings = [
    `listen_addresses=${HOST}`,
    `port=${port}`,
    'unix_socket_directories=',
    `hba_file=${folder}/hba.conf`,
    ...(own ? ['ssl=on', `ssl_cert_file=${folder}/cert.pem`, `ssl_key_file=${folder}/key.pem`] : []),
  ];
  let child: ReturnType<typeof startProcess>;
  let frozen: number[] = [];

  function signalFrozen(signal: NodeJS.Signals) {
    for (const pid of frozen) {
      try {
        process.kill(pid, signal);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
    }
  }

  const server = {
    port,
    url: postgresUrl(port),
    data,
    /** Runs statements on a connection of their own, and gives the rows of the last. */
    query: (sql: string, user = 'admin') => queryOnce(port, user, sql),
    /** Runs statements in a transaction that stays open until the function that it gives is called. */
    async hold(sql: string) {
      const client = await connect(port, 'gateway');
      await client.query(`BEGIN; ${sql}`);
      return (ending = 'ROLLBACK') => client.query(ending).finally(() => client.end());
    },
    async set(name: string, value: string) {
      await server.query(`ALTER SYSTEM SET ${name} = ${value}`);
      await server.query('SELECT pg_reload_conf()');
      await child.waitUntil(name, async () => (await server.query(`SHOW ${name}`))[0][name] === value);
    },
    async start() {
      child = startUnprivileged(program, ['-D', data, ...settings.flatMap((setting) => ['-c', setting])], folder);
      await child.waitUntil('an answer', () => server.query('SELECT'));
    },
    /** Ends it with no checkpoint, as a crash would. `start` brings it back on the same port. */
    async stop() {
      server.thaw();
      await child.stop('SIGQUIT');
    },
    /** Each of its processes leads a group of its own, so each needs the signal. */
    freeze() {
      child.kill('SIGSTOP');
      const children = execFileSync(requireProgram('pgrep'), ['-P', String(child.pid)], { encoding: 'utf8' });
      frozen = [child.pid, ...children.match(/\d+/g).map(Number)];
      signalFrozen('SIGSTOP');
    },
    thaw() {
      signalFrozen('SIGCONT');
      frozen = [];
    },
  };
  await server.start();
  atEnd(server.stop);
  await server.query(documentedRole());
  return server;
}

/** In transaction mode, with fewer connections than its clients have, and each wiped after every transaction. */
export async function startPgBouncer(postgres: { port: number }) {
  const port = await freePort();
  const folder = unprivilegedFolder({
    'users.txt': `"gateway" "${PASSWORD}"\n`,
    'pgbouncer.ini': `[databases]
postgres = host=${HOST} port=${postgres.port}
[pgbouncer]
listen_addr = ${HOST}
listen_port = ${port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
default_pool_size = 5
server_round_robin = 1
server_reset_query_always = 1
server_login_retry = 1
`,
  });
  const child = startUnprivileged(requireProgram('pgbouncer'), ['pgbouncer.ini'], folder);
  await child.waitUntil('an answer', () => queryOnce(port, 'gateway', 'SELECT'));
  return { port, url: postgresUrl(port) };
}

/** A server whose `url` leads through PgBouncer. */
export async function startPooledPostgres() {
  const postgres = await startPostgres();
  return { ...postgres, url: (await startPgBouncer(postgres)).url };
}
