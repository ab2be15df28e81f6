import { once } from 'node:events';
import { connect } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { REPLY } from './configs.js';
import { CONNECTIONS } from './load.js';

/** Not counted: the first request on each connection would by itself be over 1% of a turn. */
const LEAD_IN_SECONDS = 0.5;

/**
 * Offers `rate` requests a second whatever the subject does, and gives the latencies in milliseconds, sorted.
 * A closed loop, as in h2load, would send less during a stall and so hide it.
 */
export async function offerFixedRate({ name, port, headers: { host, ...headers } }, rate, seconds, ca) {
  const head = { ':path': '/api/items', ':authority': host, ...headers };
  const sessions = Array.from({ length: CONNECTIONS / 4 }, () =>
    connect(`https://127.0.0.1:${port}`, { ca, servername: 'localhost' }),
  );
  await Promise.all(sessions.map((session) => once(session, 'remoteSettings')));
  const latencies = [];
  let failure: Error;
  function send(session, since) {
    let bytes = 0;
    const stream = session.request(head);
    stream.on('error', (error) => {
      failure ??= error;
    });
    stream.on('data', (chunk) => {
      bytes += chunk.length;
    });
    stream.on('end', () => {
      if (bytes !== REPLY.length) failure ??= new Error(`${name} gave a reply of ${bytes} bytes`);
      latencies.push(performance.now() - since);
    });
  }

  const total = Math.floor(rate * (LEAD_IN_SECONDS + seconds));
  const start = performance.now();
  for (let offered = 0; latencies.length < total && !failure; await sleep(1)) {
    const now = performance.now();
    for (; offered < Math.min(total, ((now - start) / 1000) * rate); offered++)
      send(sessions[offered % sessions.length], now);
    if (now - start > (seconds + 30) * 1000) failure = new Error(`${name} did not keep up`);
  }
  for (const session of sessions) session.destroy();
  if (failure) throw failure;
  return latencies.slice(rate * LEAD_IN_SECONDS).sort((a, b) => a - b);
}
