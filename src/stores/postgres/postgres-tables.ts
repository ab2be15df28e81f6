import { codeOf, type PostgresConnection } from './postgres-connection.js';
import { text } from './postgres-literals.js';

const VERSION = 1;
const MARK = 'Coatcheck tables, version ';
/** What the loser gets when two nodes make the tables at once. */
const DUPLICATE = ['42P07', '42710', '23505'];

export interface Tables {
  readonly records: string;
  readonly tags: string;
}

/** The prefix has only lower-case letters, digits and underscores. */
export const tablesOf = (prefix: string): Tables => ({ records: `${prefix}records`, tags: `${prefix}tags` });

const definitionOf = ({ records, tags }: Tables): string => `
  CREATE TABLE ${records} (
    key text COLLATE "C" PRIMARY KEY,
    expires_at bigint NOT NULL,
    digest text GENERATED ALWAYS AS (left(encode(sha256(value), 'hex'), 24)) STORED,
    value bytea NOT NULL
  );
  CREATE INDEX ON ${records} (expires_at);
  CREATE TABLE ${tags} (
    tag text COLLATE "C",
    key text COLLATE "C" REFERENCES ${records} ON DELETE CASCADE,
    PRIMARY KEY (tag, key)
  );
  CREATE INDEX ON ${tags} (key);
  COMMENT ON TABLE ${records} IS '${MARK}${VERSION}'`;

/** False if there are none. Throws if they are not of this version. */
export async function findTables(connection: PostgresConnection, { records }: Tables): Promise<boolean> {
  const [table] = await connection.run<{ mark: string | null }>(
    'read',
    `SELECT obj_description(oid, 'pg_class') AS mark FROM pg_class WHERE oid = to_regclass(${text(records)})`,
  );
  if (!table) return false;
  const version = table.mark?.startsWith(MARK) ? Number(table.mark.slice(MARK.length)) : 0;
  if (version === VERSION) return true;
  throw new Error(
    version > VERSION
      ? `the table ${records} has version ${version}, and this release knows only version ${VERSION}; upgrade Coatcheck`
      : `the table ${records} lacks the comment '${MARK}${VERSION}'; restore that, or if the table is not Coatcheck's, set another ?prefix= in session.store`,
  );
}

/** Changes nothing where the tables exist, so a role that may only use them will do. */
export async function ensureTables(connection: PostgresConnection, tables: Tables): Promise<void> {
  if (await findTables(connection, tables)) return;
  await connection.run('write', definitionOf(tables)).catch(async (error) => {
    if (!DUPLICATE.includes(codeOf(error) ?? '') || !(await findTables(connection, tables))) throw error;
  });
}
