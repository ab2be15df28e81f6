// Random route tables and requests, through real sockets, against a model that shares no code with the gateway.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ConfigError } from '../../src/index.js';
import { startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { clientOf } from '../support/wire.js';

const PUBLIC = 'localhost';
const stack = await startStack({
  config: async () => ({
    trustedProxies: ['127.0.0.1'],
    forwardAuth: { listen: await freePort() },
    log: { access: false },
  }),
});
const { upstream, provider } = stack;
const proxy = clientOf('HTTP/1.1', stack.port);
const judge = clientOf('HTTP/1.1', stack.forwardAuthPort);

// Bearer tokens count on every host, so that the rules alone decide.
const CALLERS = [
  { roles: undefined },
  { roles: [] },
  { roles: ['red'] },
  { roles: ['blue'] },
  { roles: ['red', 'blue'] },
];
for (const caller of CALLERS) caller.token = caller.roles && (await provider.accessToken({ roles: caller.roles }));

const routes = fc.array(
  fc.record({
    segments: fc.array(fc.constantFrom('api', 'admin', ':id'), { maxLength: 3 }),
    host: fc.constantFrom(undefined, undefined, undefined, PUBLIC, 'one.test', '*.wild.test'),
    methods: fc.constantFrom(undefined, undefined, undefined, ['POST'], ['GET']),
    needs: fc.constantFrom('nothing', 'token', 'red', 'blue'),
    hasTarget: fc.constantFrom(true, true, false),
  }),
  { minLength: 2, maxLength: 6 },
);

const ROOT = { segments: [], needs: 'nothing', hasTarget: true };

function configOf({ segments, host, methods, needs, hasTarget }) {
  const place = { path: `/${segments.join('/')}`, host, methods };
  const require = /red|blue/.test(needs) ? { roles: needs } : undefined;
  if (!hasTarget) return { ...place, require: require ?? { roles: 'red' } };
  const access = needs === 'nothing' ? { auth: 'optional' } : { auth: 'bearer', require };
  return { ...place, api: upstream.url, stripPrefix: false, token: 'none', bearer: { audience: 'api' }, ...access };
}

const SPELLINGS = [
  ...Array(8).fill((word) => word),
  (word) => word.toUpperCase(),
  (word) => `%${word.charCodeAt(0).toString(16)}${word.slice(1)}`,
  ...[';v=1', '%2Fadmin', '%2Fx', '%252Fapi', '%3F', '.'].map((end) => (word) => word + end),
  ...['/', ';/', '%20/'].map((start) => (word) => start + word),
];
const HOSTS = [PUBLIC, PUBLIC, 'LOCALHOST.', 'one.test', 'One.Test:81', 'a.wild.test', 'b.a.wild.test', 'unknown.test'];
const requests = fc.array(
  fc.record({
    method: fc.constantFrom('GET', 'POST'),
    path: fc
      .array(fc.tuple(fc.constantFrom('api', 'admin', 'x'), fc.constantFrom(...SPELLINGS)), { maxLength: 4 })
      .map((parts) => `/${parts.map(([word, spell]) => spell(word)).join('/')}`),
    host: fc.constantFrom(...HOSTS),
    forwardedHost: fc.constantFrom(undefined, undefined, ...HOSTS),
    caller: fc.constantFrom(...CALLERS),
  }),
  { minLength: 25, maxLength: 25 },
);

// The model. A server may take any of these steps, in this order, and then splits at "/".
const STEPS = [
  (path) => path.replace(/;[^/]*/g, ''),
  (path) => path.replace(/%(?!2f)\w\w/gi, decodeURIComponent),
  decodeURIComponent,
  (path) => path.replace(/[?;].*/, ''),
  (path) => path.replace(/[. ]+(?=\/|$)/g, ''),
  (path) => path.replace(/\/+/g, '/'),
  (path) => path.toLowerCase(),
];
function readingsOf(path) {
  const all = new Set([path]);
  for (const step of STEPS) for (const reading of [...all]) all.add(step(reading));
  return [...all];
}
const nameOf = (host) => host.toLowerCase().replace(/:\d+$/, '').replace(/\.$/, '');
const takesHost = ({ host }, name) => !host || host === name || (host[0] === '*' && /^\w+\.wild\.test$/.test(name));
const weightOf = ({ segments, host }) =>
  `${segments.length}${segments.map((one) => (one[0] === ':' ? 0 : 1)).join('')}${host ? (host[0] === '*' ? 1 : 2) : 0}`;

/** What a request needs: 'token', 'session' or roles. Undefined if no route takes it. */
function needsOf(table, host, method, path) {
  const asked = path.replace(/\/$/, '').split('/').slice(1);
  const matching = table.filter(
    (route) =>
      takesHost(route, host) &&
      route.segments.length <= asked.length &&
      route.segments.every((one, at) => one[0] === ':' || one === asked[at]),
  );
  const targets = matching.filter(({ hasTarget }) => hasTarget);
  const best = targets.filter((route) => targets.every((other) => weightOf(other) <= weightOf(route)));
  const route = best.find(({ methods }) => methods?.includes(method)) ?? best.find(({ methods }) => !methods);
  if (!route) return undefined;
  const added = matching
    .filter((one) => !one.hasTarget && one.segments.length >= route.segments.length)
    .filter(({ methods = [method] }) => methods.includes(method))
    .map(({ needs }) => (needs === 'blue' ? 'blue' : 'red'));
  if (route.needs === 'nothing') return added.length > 0 ? ['session'] : [];
  return [route.needs, ...added];
}

const meets = ({ roles }, needs) => (needs === 'token' ? roles !== undefined : Boolean(roles?.includes(needs)));
const allows = (table, host, method, path, caller) =>
  needsOf(table, host, method, path)?.every((one) => meets(caller, one));
const forbids = (...request) => allows(...request) === false;

async function throughProxy({ method, path, host, forwardedHost }, headers) {
  upstream.reset();
  await proxy.send(path, {
    method,
    headers: { ...headers, host, ...(forwardedHost && { 'x-forwarded-host': forwardedHost }) },
  });
  return upstream.requests.flatMap(({ url, headers }) => ({ path: url, host: nameOf(headers['x-forwarded-host']) }));
}

/** A proxy may tell the upstream the host of the answer, or its own. */
async function throughForwardAuth({ method, path, host }, headers) {
  const named = { 'x-forwarded-method': method, 'x-forwarded-host': host, 'x-forwarded-uri': path };
  const reply = await judge.send('/bff/auth', { headers: { ...headers, ...named } });
  return reply.status === 200
    ? [reply.headers['x-forwarded-host'], host].map((told) => ({ path, host: nameOf(told) }))
    : [];
}

it.each([
  ['the proxy', throughProxy],
  ['forward-auth', throughForwardAuth],
])(
  'nothing passes %s unless the rules for the host and path that the upstream is told allow it',
  async (_name, send) => {
    const counts = { tables: 0, passed: 0, refused: 0, owed: 0 };
    const property = fc.asyncProperty(routes, requests, async (generated, calls) => {
      const hasRoot = generated.some(({ segments, host, hasTarget }) => hasTarget && !host && segments.length === 0);
      const table = hasRoot ? generated : [ROOT, ...generated];
      try {
        stack.gateway.reload({ ...stack.settings, routes: table.map(configOf) });
      } catch (error) {
        if (error instanceof ConfigError) return;
        throw error;
      }
      // Under forward-auth, such a route would stand by itself.
      if (stack.gateway.config.routes.some(({ upstreams }) => upstreams.length === 0)) return;
      counts.tables++;
      for (const call of calls) {
        const { method, path, caller } = call;
        const told = await send(call, caller.token ? { authorization: `Bearer ${caller.token}` } : {});
        counts[told.length > 0 ? 'passed' : 'refused']++;
        if (told[0])
          expect(allows(table, told[0].host, method, told[0].path, caller), `${method} ${told[0].host}${path}`).toBe(
            true,
          );
        for (const { host, path } of told) {
          const isNamed = table.some((route) => route.host && takesHost(route, host));
          // An upstream may serve a name that it does not know as its main one.
          for (const asHost of isNamed ? [host] : [host, PUBLIC]) {
            const reading = readingsOf(path).find((one) => forbids(table, asHost, method, one, caller));
            if (reading)
              throw new Error(`${method} ${host}${path} got through for ${caller.roles}; read ${asHost}${reading}`);
          }
        }
        const isPlain = /^(\/[a-z]+)*\/?$/.test(path) && call.host === PUBLIC && !call.forwardedHost;
        if (!isPlain || !allows(table, PUBLIC, method, path, caller)) continue;
        counts.owed++;
        expect(told, `${method} ${path} for ${caller.roles}`).not.toEqual([]);
      }
    });
    await fc.assert(property, { seed: Number(process.env.SEED ?? 11), numRuns: Number(process.env.RUNS ?? 90) });
    // Refusing everything, or loading nothing, would pass too.
    expect(counts.tables).toBeGreaterThan(40);
    expect(Math.min(counts.passed, counts.refused)).toBeGreaterThan(200);
    expect(counts.owed).toBeGreaterThan(20);
  },
  600_000,
);
