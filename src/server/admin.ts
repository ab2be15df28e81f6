import { alive, ready } from '../endpoints/health.js';
import type { Runtime } from '../gateway/runtime.js';
import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { parseTarget } from '../http/parse-target.js';
import { methodNotAllowed, Refusal, toRefusal } from '../http/refusal.js';
import { sameSecret } from '../http/secrets.js';
import { renderRefusal } from '../pages/render-refusal.js';
import { endSessionsAsAdmin, listSessions } from '../sites/site-sessions.js';
import { readAuthorization, refuseBearer } from '../verify/bearer-verifier.js';
import { InvalidToken } from '../verify/invalid-token.js';

const LARGEST_PAGE = 1000;
const PARAMETERS = ['id', 'sub', 'sid', 'provider', 'site', 'cursor', 'limit'];

function checkToken(exchange: Exchange, { config }: Runtime): void {
  if (!config.admin?.token) throw new Refusal('forbidden', 'Session administration is off; set admin.token.');
  const shown = readAuthorization(exchange.headers.authorization);
  if (!sameSecret(shown?.token, config.admin.token))
    throw refuseBearer(shown && new InvalidToken('is not admin.token'));
}

async function administerSessions(exchange: Exchange, runtime: Runtime): Promise<void> {
  checkToken(exchange, runtime);
  const parameters = await readParameters(exchange);
  // A misspelt filter must not widen what is ended.
  if ([...new URLSearchParams(exchange.query).keys()].some((name) => !PARAMETERS.includes(name)))
    throw new Refusal('bad_request', `The only parameters are ${PARAMETERS.join(', ')}.`);
  const [id, sub, sid, provider, site, cursor, limit = '100'] = PARAMETERS.map((name) => parameters.filter(name));
  const filter = { id, sub, sid, provider, site };
  if (exchange.method === 'DELETE') {
    if (!id && !sub && !sid) throw new Refusal('bad_request', 'Name the sessions to end by sub, sid or id.');
    return exchange.reply.json({
      ended: await endSessionsAsAdmin(runtime.sites, filter),
    });
  }
  if (exchange.method !== 'GET') throw methodNotAllowed(['GET', 'DELETE']);
  if (!/^[1-9]\d*$/.test(limit) || Number(limit) > LARGEST_PAGE)
    throw new Refusal('bad_request', `limit must be from 1 to ${LARGEST_PAGE}.`);
  if (cursor && !/^[\w:.~-]{1,800}$/.test(cursor))
    throw new Refusal('bad_request', 'cursor must be the one that the last page gave.');
  exchange.reply.json(await listSessions(runtime.sites, filter, { cursor, limit: Number(limit) }));
}

/** The admin listener. `readMetrics` gives Prometheus text, which with workers comes from all of them. */
export async function administer(
  exchange: Exchange,
  runtime: Runtime,
  readMetrics: () => Promise<string>,
): Promise<void> {
  const metrics = async (): Promise<void> =>
    exchange.reply.send(200, ['content-type', 'text/plain; version=0.0.4; charset=utf-8'], await readMetrics());
  const handlers = new Map([
    ['/metrics', metrics],
    ['/sessions', administerSessions],
    ['/healthz', async () => alive(exchange)],
    ['/readyz', () => ready(exchange, runtime.main)],
  ]);
  try {
    Object.assign(exchange, parseTarget(exchange.target));
    const handle = handlers.get(exchange.path);
    if (!handle) throw new Refusal('not_found', `This listener serves ${[...handlers.keys()].join(', ')}.`);
    exchange.record.route = `admin ${exchange.path}`;
    await handle(exchange, runtime);
  } catch (error) {
    renderRefusal(exchange, toRefusal(error));
  }
}
