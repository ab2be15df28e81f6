import { get } from 'node:http';
import { withDeadline } from '../http/deadline.js';
import type { Connector } from './connector.js';

/** Throws unless the upstream takes a new connection and, with a path, answers a GET with 2xx. */
export async function probe(
  connector: Connector,
  host: string,
  path: string | undefined,
  timeout: number,
): Promise<void> {
  const connection = connector();
  async function ask(): Promise<void> {
    const socket = await connection;
    if (!path) return;
    const status = await new Promise<number>((resolve, reject) => {
      const options = { createConnection: () => socket, path, headers: { host, 'user-agent': 'coatcheck' } };
      get(options, (reply) => resolve(reply.on('error', reject).statusCode ?? 0)).on('error', reject);
    });
    if (status < 200 || status > 299) throw new Error(`${path} answered ${status}`);
  }
  try {
    await withDeadline(ask(), timeout);
  } finally {
    connection.then(
      (socket) => socket.destroy(),
      () => {},
    );
  }
}
