// Two real gateway processes behind one public URL, and a stopwatch for the promises that are about time.
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { WebSocket } from 'ws';
import { atEnd, SESSION_KEY, startGatewayProcess, startStack } from './gateway.js';
import { pollUntil } from './poll.js';
import { freePort } from './ports.js';
import { startPooledPostgres, startPostgres } from './postgres.js';
import { describeWith } from './programs.js';
import { startRedis } from './redis.js';
import { ADMIN_TOKEN, USERS } from './sessions.js';

export type Fleet = Awaited<ReturnType<typeof startFleet>>;
export type FleetKind = keyof typeof KINDS;

const KINDS = {
  redis: { title: 'two processes on one Redis', needs: ['redis-server'], start: () => startRedis({ persist: true }) },
  workers: { title: 'two workers on the embedded store', needs: [], start: () => undefined },
  postgres: { title: 'two processes on one PostgreSQL', needs: ['postgres'], start: () => startPostgres() },
  pgbouncer: { title: 'two processes behind PgBouncer', needs: ['postgres', 'pgbouncer'], start: startPooledPostgres },
};
export const POSTGRES_FLEETS: FleetKind[] = ['postgres', 'pgbouncer'];
let chosen: FleetKind[] = ['redis', 'workers'];

/** For an interop file, which has its modules to itself: the suites that it then imports run on these kinds. */
export function chooseFleets(kinds: FleetKind[]) {
  chosen = kinds;
}

/** Runs the suite once for each kind of fleet. */
export function describeFleets(name: string, suite: (kind: FleetKind) => void) {
  for (const kind of chosen) describeWith(KINDS[kind].needs, `${name}, with ${KINDS[kind].title}`, () => suite(kind));
}

/** One kept-alive connection, and so one process, even where workers share a port. A stream uses it up. */
export function openLine(port: number, origin: string) {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  atEnd(() => agent.destroy());
  async function stream(path: string, cookie = '', { method = 'GET', body = '', headers = {} } = {}) {
    const own = { host: new URL(origin).host, cookie, 'x-csrf': '1', ...headers };
    const sent = request({ host: '127.0.0.1', port, path, method, agent, headers: own }).end(body);
    const [response] = await once(sent, 'response');
    return response.on('error', () => {});
  }
  return {
    port,
    stream,
    async call(path: string, cookie?: string, options?) {
      const response = await stream(path, cookie, options);
      const body = await text(response);
      return { status: response.statusCode, headers: response.headers, text: body, json: () => JSON.parse(body) };
    },
    async webSocket(path: string, cookie: string) {
      const socket = new WebSocket(`ws://127.0.0.1:${port}${path}`, { agent, origin, headers: { cookie } });
      await once(socket, 'open');
      return socket.on('error', () => {});
    },
  };
}

/** Resolves when a WebSocket or a response has closed, cleanly or not. */
export const closing = (stream) => new Promise((resolve) => stream.on('close', resolve).resume());

export async function expectEcho(socket) {
  expect(socket.readyState, 'the WebSocket is open').toBe(WebSocket.OPEN);
  socket.send('still there?');
  const [answer] = await Promise.race([once(socket, 'message'), once(socket, 'close')]);
  expect(String(answer)).toBe('still there?');
}

/** The processes behind `nodes`, which are results of `startGatewayProcess`. */
export function fleetOf(url: string, nodes) {
  /** Each process starts its request ids in its own way, and logs them with its pid. */
  const pids = new Map<string, number>();
  async function pidOf({ headers }) {
    const prefix = headers['x-request-id'].split('-')[0];
    const logged = () => nodes.flatMap((node) => node.logs()).find(({ requestId }) => requestId?.startsWith(prefix));
    if (!pids.has(prefix)) pids.set(prefix, (await pollUntil('the access log', logged)).pid);
    return pids.get(prefix);
  }

  /** A new line to each of the two processes. */
  async function lines() {
    const found = new Map();
    let tries = 0;
    await pollUntil('both processes', async () => {
      const line = openLine(nodes[tries++ % nodes.length].port, url);
      const pid = await pidOf(await line.call('/bff/healthz'));
      return found.set(pid, { ...line, pid }).size === 2;
    });
    return [...found.values()].sort((a, b) => a.pid - b.pid);
  }

  /** Starts a node again after it was killed. A worker is replaced by its primary. */
  async function restart(pid: number) {
    const index = nodes.findIndex((node) => node.process.pid === pid);
    if (index < 0) return;
    await nodes[index].process.waitForExit();
    nodes[index] = await startGatewayProcess(nodes[index].settings);
  }
  return { nodes, pidOf, lines, restart };
}

/**
 * A stack of two processes on one store `server`, or of two workers on the embedded store. `/open` is a public route.
 * `more` is laid over its config, and may be a function as for `startStack`.
 */
export async function startFleet(kind: FleetKind, more = {}) {
  const server = await KINDS[kind].start();
  async function config(parts) {
    const own = typeof more === 'function' ? await more(parts) : more;
    return {
      workers: server ? 1 : 2,
      admin: { listen: await freePort(), token: ADMIN_TOKEN },
      routes: [
        { path: '/api', api: `${parts.upstream.url}/v1` },
        { path: '/open', api: `${parts.upstream.url}/open`, auth: 'none' },
      ],
      ...own,
      session: { ...(server && { store: server.url, keys: [SESSION_KEY] }), ...own.session },
    };
  }
  // Tests hold refreshes for seconds, and a busy machine adds to that.
  const stack = await startStack({ asProcess: true, provider: { users: USERS }, settings: { timeout: '30s' }, config });
  const nodes = [stack];
  if (server) {
    const listen = `127.0.0.1:${await freePort()}`;
    nodes.push(await startGatewayProcess({ ...stack.settings, listen, admin: undefined }));
  }
  return { ...stack, ...fleetOf(stack.url, nodes), server, redis: kind === 'redis' ? server : undefined };
}

/**
 * Asserts that `work` takes no longer than `limit`. A busy machine delays everything, so health checks run beside it
 * on `lines`, and the limit grows by a few times the slowest: a few milliseconds on an idle machine.
 * With SHOW_TIMES=1 it prints what it measured.
 */
export async function within(limit: number, what: string, lines, work) {
  let lag = 0;
  let done = false;
  const probes = lines.map(async (line) => {
    while (!done) {
      const askedAt = performance.now();
      await Promise.all([line.call('/bff/healthz'), sleep(25)]);
      lag = Math.max(lag, performance.now() - askedAt - 25);
    }
  });
  const startedAt = performance.now();
  let took: number;
  const result = await work().finally(() => {
    took = performance.now() - startedAt;
    done = true;
    return Promise.all(probes);
  });
  if (process.env.SHOW_TIMES) console.log(`TIME ${what}: ${Math.round(took)} ms (lag ${Math.round(lag)} ms)`);
  expect(took, what).toBeLessThan(limit + 4 * lag);
  return result;
}
