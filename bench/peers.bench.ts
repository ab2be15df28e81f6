import { it } from 'vitest';
import { startRedis } from '../test/support/redis.js';
import { FILE, LARGE_REPLY } from './support/configs.js';
import { offerFixedRate } from './support/fixed-rate.js';
import { measureInTurns, median, ROUNDS, ratioOf, SECONDS } from './support/load.js';
import { atLeast, atMost, printRates, printTable, printTargets, whole } from './support/report.js';
import { startApache, startCaddy, startCoatcheck, startOauth2Proxy, startSurroundings } from './support/subjects.js';

async function compareLatency(subjects, rate, ca) {
  const runs = subjects.map(() => []);
  // A tail is noisier than a rate, so it gets more rounds.
  for (let round = 0; round < 2 * ROUNDS; round++) {
    for (const [index, subject] of subjects.entries())
      runs[index].push(await offerFixedRate(subject, rate, SECONDS, ca));
  }
  const percentiles = (index, share) => runs[index].map((sorted) => sorted[Math.floor(sorted.length * share)]);
  const rows = subjects.map(({ name }, index) => [
    name,
    ...[0.5, 0.99].map((share) => `${median(percentiles(index, share)).toFixed(2)} ms`),
  ]);
  printTable(`Latency at ${whole(rate)} requests/s`, ['Subject', 'p50', 'p99'], rows);
  return subjects.map((_, index) => percentiles(index, 0.99));
}

it('signed in, over TLS and HTTP/2, beside the peers', async () => {
  const around = await startSurroundings({ secure: true });
  const redis = await startRedis();
  const [ours, apache, caddy] = [
    await startCoatcheck('Coatcheck', around),
    await startApache(around),
    await startCaddy(around),
  ];
  const oauth2Proxies = [await startOauth2Proxy(around), await startOauth2Proxy(around, redis.url)];
  async function compare(title, subjects, call = {}) {
    const results = await measureInTurns(subjects.map((subject) => ({ ...subject, ...call })));
    printRates(title, results);
    return results.map(({ rates }) => rates);
  }

  const small = await compare('1 KB of JSON', [
    ours,
    apache,
    caddy,
    ...oauth2Proxies.map((one) => ({ ...one, lacksHttp2: true })),
  ]);
  const [toApache, toCaddy, ...toOauth2Proxy] = small.slice(1).map((rates) => ratioOf(small[0], rates));
  const large = await compare('A reply of 256 KB', [ours, caddy], { path: '/api/large', bytes: LARGE_REPLY.length });
  const file = await compare('A file of 20 KB', [ours, caddy], { path: '/logo.png', bytes: FILE.length });
  const tails = await compareLatency([ours, apache], median(small[1]) / 2, around.ca.cert);
  printTargets([
    atLeast('1 KB, to mod_auth_openidc', toApache, 2.2),
    atLeast('1 KB, to Caddy', toCaddy, 1.15),
    atLeast('1 KB, to the faster oauth2-proxy', Math.min(...toOauth2Proxy), 1.5),
    atLeast('256 KB, to Caddy', ratioOf(...large), 1),
    atLeast('A file, to Caddy', ratioOf(...file), 1.5),
    atMost("p99, to mod_auth_openidc's", ratioOf(...tails), 1),
  ]);
});
