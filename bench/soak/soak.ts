// Mixed traffic on two nodes while one thing after another breaks. SOAK_MINUTES, SOAK_SEED and SOAK_STORE change the run.
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent } from 'undici';
import { expect, it } from 'vitest';
import { atEnd, SESSION_KEY, startGatewayProcess } from '../../test/support/gateway.js';
import { freePort } from '../../test/support/ports.js';
import { startPostgres } from '../../test/support/postgres.js';
import { startTestProvider } from '../../test/support/provider.js';
import { startRedis } from '../../test/support/redis.js';
import { startUpstream } from '../../test/support/upstream.js';
import { megabytes, printTable, whole } from '../support/report.js';
import { heapOf, MEMORY_PROBE, openFilesOf, residentOf } from '../support/usage.js';
import { createLedger } from './ledger.js';
import { beUser } from './user.js';

const USERS = 500;
const HOSTS = 50;
const STORES = { redis: () => startRedis({ persist: true }), postgres: startPostgres };
const DURATION = Math.min(Number(process.env.SOAK_MINUTES ?? 10), 25) * 60_000;
/** From here on the first node is left alive, so that a leak has time to show. */
const SETTLED_AT = 0.3 * DURATION;

function seeded(seed) {
  let state = seed;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}

/** Each node has its own `clientAuth`, by which the provider's record tells them apart. */
async function startNode(config, port, clientAuth, ledger) {
  let isWanted = true;
  const node = {
    port,
    clientAuth,
    async start() {
      const { process: child } = await startGatewayProcess(
        { ...config, listen: `127.0.0.1:${port}`, providers: { main: { ...config.providers.main, clientAuth } } },
        { env: MEMORY_PROBE },
      );
      Object.assign(node, { child });
      isWanted = true;
      child.waitForExit().then(({ stderr }) => isWanted && ledger.crashed(stderr));
    },
    async stop(signal) {
      isWanted = false;
      node.child.kill(signal);
      const { status, stderr } = await node.child.waitForExit();
      if (signal === 'SIGTERM' && status !== 0) ledger.crashed(stderr);
    },
  };
  await node.start();
  return node;
}

async function startWatchedUpstream(ledger) {
  const upstream = await startUpstream({
    handler(request, response) {
      upstream.requests.length = 0;
      ledger.arrived(request);
      request.resume().on('end', () => response.end('{}'));
    },
  });
  upstream.server.on('upgrade', (request) => ledger.arrived(request));
  atEnd(upstream.stop);
  return upstream;
}

/** The sign-in page has a button for each user, and parsing 500 of them would be most of this process's work. */
async function keepFirstForm(context, next) {
  await next();
  if (typeof context.body === 'string') context.body = context.body.replace(/(?<=<\/form>).*/s, '');
}

async function during(milliseconds, begin, end) {
  const undo = await begin();
  await sleep(milliseconds);
  await (end ?? undo)();
}

function troublesFor({ store, provider, upstreams, ledger, random, names }, chooseNode) {
  const oneOf = (list) => list[Math.floor(random() * list.length)];
  async function kill(node) {
    const markBack = ledger.nodeKilled(node);
    await node.stop('SIGKILL');
    await node.start();
    markBack();
  }
  function loseReplies() {
    for (const user of Array.from({ length: 3 }, () => oneOf(names)).filter((name) => ledger.currentToken.has(name))) {
      ledger.willLoseReplyTo(user);
      provider.fail('token', {
        reset: true,
        after: true,
        times: 1,
        when: { refresh_token: ledger.currentToken.get(user) },
      });
    }
  }
  return {
    'A node is killed': () => kill(chooseNode()),
    'The store is restarted': () => during(2000, store.stop, store.start),
    'The provider fails': () => during(6000, () => provider.fail('token', oneOf([{ status: 503 }, { reset: true }]))),
    'An upstream dies': (upstream = oneOf(upstreams)) => during(4000, upstream.stop, upstream.start),
    'A node is drained': (node = chooseNode()) => node.stop('SIGTERM').then(node.start),
    'The store is frozen': () => during(6000, store.freeze, store.thaw),
    'The provider stalls': () => during(12_000, () => provider.fail('token', { stall: true, after: random() < 0.5 })),
    'Refresh replies are lost': loseReplies,
  };
}

const footprintOf = async ({ child }) => ({
  heap: await heapOf(child),
  resident: residentOf(child.pid),
  files: openFilesOf(child.pid),
});

it('survives faults with nothing let through and nobody signed out', async () => {
  const ledger = createLedger();
  const random = seeded(Number(process.env.SOAK_SEED ?? 20_261));
  const names = Array.from({ length: USERS }, (_, index) => `user-${index}`);
  const ports = [await freePort(), await freePort()];
  const url = `http://localhost:${ports[0]}`;
  const users = names.map((username) => ({ username, password: username }));
  const provider = await startTestProvider({
    publicUrl: url,
    users,
    ttl: { accessToken: 5 },
    extend: (oidc) => oidc.use(keepFirstForm),
  });
  atEnd(provider.close);
  provider.rewrite('token', ledger.issued);
  const store = await STORES[process.env.SOAK_STORE ?? 'redis']();
  const hosts = Array.from({ length: HOSTS - 1 }, (_, index) => `tool-${index}.localhost`);
  const upstreams = [await startWatchedUpstream(ledger), await startWatchedUpstream(ledger)];
  const config = {
    publicUrl: url,
    providers: { main: provider.config },
    routes: ['localhost', ...hosts].map((host) => ({
      path: '/api',
      host,
      api: upstreams.map((upstream) => upstream.url),
    })),
    session: { store: store.url, keys: SESSION_KEY },
    shutdown: {},
    log: { access: false },
  };
  const nodes = await Promise.all(
    ports.map((port, index) => startNode(config, port, ['post', 'basic'][index], ledger)),
  );
  const atStart = await footprintOf(nodes[0]);

  const start = performance.now();
  const elapsed = () => performance.now() - start;
  const agent = new Agent();
  const world = {
    urls: [url, ...hosts.map((host) => `http://${host}:${ports[0]}`)],
    nodes,
    store,
    provider,
    upstreams,
    ledger,
    random,
    names,
    agent,
    isOver: () => elapsed() > DURATION,
  };
  const traffic = Promise.all(names.map((name) => beUser(name, world)));
  const troubles = Object.entries(troublesFor(world, () => nodes[elapsed() < SETTLED_AT && random() < 0.5 ? 0 : 1]));
  const samples = [];
  await sleep(20_000);
  for (let turn = 0; elapsed() < DURATION - 15_000; turn++) {
    const [name, cause] = troubles[turn % troubles.length];
    await cause();
    ledger.count(name);
    await sleep(4000 + random() * 4000);
    ledger.settle(provider);
    if (elapsed() > SETTLED_AT && name === 'An upstream dies')
      samples.push([`At ${whole(elapsed() / 1000)} s`, await footprintOf(nodes[0])]);
  }
  await traffic;
  await agent.close();
  // Idle connections to the upstreams and the provider close by themselves.
  await expect.poll(() => openFilesOf(nodes[0].child.pid), { timeout: 90_000 }).toBeLessThanOrEqual(atStart.files + 2);
  const atTheEnd = await footprintOf(nodes[0]);
  await Promise.all(nodes.map((node) => node.stop('SIGTERM')));

  printTable(
    'What happened',
    ['Event', 'Count'],
    [...ledger.totals].sort().map(([name, total]) => [name, whole(total)]),
  );
  printTable('What must not happen', ['Fault', 'Count'], Object.entries(ledger.faults));
  const footprints = [['Before the traffic', atStart], ...samples, ['After the traffic', atTheEnd]];
  const rows = footprints.map(([when, { heap, resident, files }]) => [
    when,
    megabytes(heap),
    megabytes(resident),
    files,
  ]);
  printTable('The first node', ['When', 'Live heap', 'Resident', 'Open files'], rows);

  expect(Object.entries(ledger.faults).filter(([, total]) => total > 0)).toEqual([]);
  expect(ledger.totals.get('Calls answered 200')).toBeGreaterThan(USERS * 10);
  expect(atTheEnd.heap).toBeLessThan(samples[0][1].heap * 1.25);
});
