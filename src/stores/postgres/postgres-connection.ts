import { readFileSync } from 'node:fs';
import { Socket } from 'node:net';
import pg from 'pg';
import type { PostgresTarget } from '../../config/resolve/read-postgres-url.js';
import { withDeadline } from '../../http/deadline.js';
import { SERVER_TIME, time } from './postgres-literals.js';

const TIMEOUT = 1200;
/** The server gives up this much sooner than we do, which allows for the error in our idea of its clock. */
const SERVER_MARGIN = 100;
const CONNECT_TIMEOUT = 3000;
const IDLE_TIMEOUT = 30_000;
/** Apart, so that writes that wait for a disk or a lock hold up no read. */
const POOL_SIZES = { read: 2, write: 4 };

const DIVISION_BY_ZERO = '22012';
const READ_ONLY = '25006';

const SETTINGS = {
  // Without a timeout of its own, the server would keep a process for each query that we have given up on.
  read: `SET LOCAL statement_timeout = ${TIMEOUT}`,
  // At a stricter level, the loser of a race for a row would get an error.
  write: `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = ${TIMEOUT}`,
};

/** A function is called only once a connection is free. */
export type Statements = string | (() => string);

export const codeOf = (error: unknown): string | undefined =>
  error instanceof pg.DatabaseError ? error.code : undefined;

function tlsOptions({ tls }: PostgresTarget, caFile?: string): pg.ClientConfig['ssl'] {
  if (tls === 'disable') return false;
  const ca = caFile ? readFileSync(caFile) : undefined;
  return { ca, rejectUnauthorized: true, ...(tls === 'verify-ca' && { checkServerIdentity: () => undefined }) };
}

/** Runs each call as one transaction in one message, leaves no state on a connection, and repeats nothing. */
export class PostgresConnection {
  private readonly pools: Record<'read' | 'write', pg.Pool>;
  private readonly sockets = new Set<Socket>();
  /** The server's clock less `performance.now()`. A read must have set it before the first write. */
  private clockOffset = Number.NEGATIVE_INFINITY;

  constructor(target: PostgresTarget, caFile?: string) {
    const { host, port, user, database } = target;
    const options: pg.PoolConfig = {
      host,
      port,
      user,
      database,
      // A function, or the client would look in PGPASSWORD and ~/.pgpass.
      password: () => {
        if (!target.password) throw new Error('the server wants a password, and session.store has none');
        return target.password;
      },
      ssl: tlsOptions(target, caFile),
      application_name: 'coatcheck',
      connectionTimeoutMillis: CONNECT_TIMEOUT,
      idleTimeoutMillis: IDLE_TIMEOUT,
      stream: () => this.newSocket(),
    };
    // A connection that breaks fails its query, if it has one, and leaves its pool.
    const ignore = (): void => {};
    const pool = (max: number): pg.Pool =>
      new pg.Pool({ ...options, max }).on('error', ignore).on('connect', (client) => client.on('error', ignore));
    this.pools = { read: pool(POOL_SIZES.read), write: pool(POOL_SIZES.write) };
  }

  /** Gives the rows of the last statement. */
  async run<Row>(kind: 'read' | 'write', statements: Statements): Promise<Row[]> {
    const deadline = performance.now() + TIMEOUT;
    const inTime = <Result>(work: Promise<Result>): Promise<Result> =>
      withDeadline(work, deadline - performance.now(), () => new Error(`no answer within ${TIMEOUT} ms`));

    const connecting = this.pools[kind].connect();
    const client = await inTime(connecting).catch((error) => {
      connecting.then((late) => late.release()).catch(() => {});
      throw error;
    });
    try {
      const body = typeof statements === 'string' ? statements : statements();
      const state = `SELECT pg_is_in_recovery() AS standby, ${SERVER_TIME} AS now`;
      const message = `${SETTINGS[kind]}; ${body}; ${state}${kind === 'write' ? `, ${this.fence(deadline)}` : ''}`;
      const sentAt = performance.now();
      const results = (await inTime(client.query(message))) as unknown as pg.QueryResult[];
      const { standby, now } = results.at(-1)?.rows[0] ?? {};
      // A standby may not have heard of a logout, or of a sign-in.
      if (standby) throw new Error('this server is a standby');
      // The server read its clock between our sending and now. The offset moves no more than that demands.
      this.clockOffset = Math.max(Number(now) - performance.now(), Math.min(this.clockOffset, Number(now) - sentAt));
      client.release();
      return results.at(-2)?.rows ?? [];
    } catch (error) {
      const code = codeOf(error);
      // After a failover, only a new connection finds the new primary.
      client.release(!code || code === READ_ONLY || (error as pg.DatabaseError).severity !== 'ERROR');
      throw code === DIVISION_BY_ZERO ? new Error(`a write was undone, as it did not run within ${TIMEOUT} ms`) : error;
    }
  }

  /** Waits for nothing, since a frozen server would not answer a goodbye. */
  close(): void {
    for (const pool of Object.values(this.pools)) pool.end().catch(() => {});
    setImmediate(() => {
      for (const socket of this.sockets) socket.destroy();
    });
  }

  /**
   * Undoes a write that runs after we have given up on it; plain SQL has no other way to raise an error. So a write
   * that timed out either never lands or already holds its row's lock, behind which later writes wait.
   */
  private fence(deadline: number): string {
    return `1 / (${SERVER_TIME} < ${time(deadline + this.clockOffset - SERVER_MARGIN)})::int`;
  }

  private newSocket(): Socket {
    const socket = new Socket();
    this.sockets.add(socket);
    return socket.on('close', () => this.sockets.delete(socket));
  }
}
