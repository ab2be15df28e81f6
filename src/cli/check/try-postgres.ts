import type { PostgresTarget } from '../../config/resolve/read-postgres-url.js';
import { reasonOf } from '../../http/refusal.js';
import { codeOf, PostgresConnection } from '../../stores/postgres/postgres-connection.js';
import { text } from '../../stores/postgres/postgres-literals.js';
import { findTables, type Tables, tablesOf } from '../../stores/postgres/postgres-tables.js';
import { adviseOnConnection } from './advise-on-connection.js';
import { type Finding, failed, ok, warning } from './finding.js';

const RIGHTS = { records: ['SELECT', 'INSERT', 'UPDATE', 'DELETE'], tags: ['SELECT', 'INSERT'] };

/** Each is matched against the SQLSTATE and the words. */
const CURES: readonly (readonly [RegExp, string])[] = [
  [/^28P01|password|SASL/, 'Check the user name and password in session.store; percent-encode both.'],
  [/pg_hba/, 'Allow this user and machine in pg_hba.conf. If it allows only TLS, add ?sslmode=verify-full.'],
  [/^28000/, 'Check the user name in session.store, and that the role may log in.'],
  [/^3D000|no such database/, 'Make that database, or end session.store with the name of one that exists.'],
  [/^53300|no more connections/, 'Raise the limit on connections, or use a pooler. Each process needs up to six.'],
  [/standby/, 'Name the primary in session.store.'],
  [/not support SSL/, 'Turn on TLS on the server, or on a network that you trust, add ?sslmode=disable.'],
  [/the table /, 'Until then, calls with a session get 503.'],
];

const cureFor = (reason: string): string =>
  CURES.find(([pattern]) => pattern.test(reason))?.[1] ??
  adviseOnConnection(reason, { address: 'session.store', ca: 'session.ca' }) ??
  "Check session.store, and look in the server's log.";

async function reviewRights(connection: PostgresConnection, tables: Tables): Promise<Finding> {
  if (!(await findTables(connection, tables))) {
    const sql = "SELECT WHERE has_schema_privilege(current_schema(), 'CREATE')";
    return (await connection.run('read', sql)).length > 0
      ? ok('The tables will be made at the first start.')
      : failed(
          'The tables do not exist, and this role may not make them.',
          'Give the role a schema of its own: CREATE SCHEMA AUTHORIZATION role.',
        );
  }
  const wanted = (['records', 'tags'] as const).flatMap((table) =>
    RIGHTS[table].map((right) => `(${text(tables[table])}, ${text(right)})`),
  );
  const lacking = await connection.run<{ lack: string }>(
    'read',
    `SELECT kind || ' ON ' || name AS lack FROM (VALUES ${wanted}) wanted (name, kind)
     WHERE NOT has_table_privilege(name, kind)`,
  );
  return lacking.length === 0
    ? ok('The role has every right that the gateway uses.')
    : failed(`The role lacks ${lacking.map(({ lack }) => lack).join(', ')}.`, "GRANT that, as the tables' owner.");
}

async function reviewSettings(connection: PostgresConnection): Promise<Finding[]> {
  const durability = ['fsync', 'synchronous_commit'];
  const [settings = {}] = await connection.run<Record<string, string>>(
    'read',
    `SELECT ${['transaction_read_only', ...durability].map((name) => `current_setting('${name}') AS ${name}`)}`,
  );
  if (settings.transaction_read_only === 'on') {
    const cure = 'Turn off default_transaction_read_only. A hosted service may have set it because the disk is full.';
    return [failed('The database is read-only, so nobody can sign in or out.', cure)];
  }
  return durability
    .filter((name) => settings[name] === 'off')
    .map((name) => warning(`${name} is off, so a crash can bring ended sessions back.`, `Set ${name} to on.`));
}

/** Writes nothing. */
export async function tryPostgres(target: PostgresTarget, ca: string | undefined): Promise<Finding[]> {
  const name = `PostgreSQL at ${target.host}:${target.port}`;
  const connection = new PostgresConnection(target, ca);
  try {
    return [
      ok(`${name} answers, ${target.tls === 'disable' ? 'without' : 'over'} TLS.`),
      await reviewRights(connection, tablesOf(target.prefix)),
      ...(await reviewSettings(connection)),
    ];
  } catch (error) {
    const reason = reasonOf(error);
    return [failed(`${name} cannot be used: ${reason}`, cureFor(`${codeOf(error) ?? ''} ${reason}`))];
  } finally {
    connection.close();
  }
}
