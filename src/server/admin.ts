import type { WebConsole } from '../console/console.js';
import { alive, ready } from '../endpoints/health.js';
import type { Work } from '../gateway/engine.js';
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

/** What the listener serves beside sessions and health. */
interface Administration {
  readonly token?: string;
  readonly console: WebConsole;
  /** Prometheus text. */
  readonly readMetrics?: () => Promise<string>;
}

/** No cookie counts here, so a page on another site has nothing to ride on, even if its name leads to this address. */
function checkToken(exchange: Exchange, token: string | undefined): void {
  if (!token) throw new Refusal('forbidden', 'Session administration and the console are off; set admin.token.');
  const shown = readAuthorization(exchange.headers.authorization);
  if (!sameSecret(shown?.token, token)) throw refuseBearer(shown && new InvalidToken('is not admin.token'));
}

async function administerSessions(exchange: Exchange, runtime: Runtime): Promise<void> {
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

/** The admin listener. */
export async function administer(
  exchange: Exchange,
  runtime: Runtime,
  { token, console: { files, answers }, readMetrics }: Administration,
): Promise<void> {
  const open = new Map<string, Work>([
    ['/healthz', async () => alive(exchange)],
    ['/readyz', () => ready(exchange, runtime.main)],
    ...files,
  ]);
  if (readMetrics)
    open.set('/metrics', async () =>
      exchange.reply.send(200, ['content-type', 'text/plain; version=0.0.4; charset=utf-8'], await readMetrics()),
    );
  const guarded = new Map<string, Work>([['/sessions', administerSessions], ...answers]);
  exchange.record.step = 'admin';
  try {
    Object.assign(exchange, parseTarget(exchange.target));
    const handle = open.get(exchange.path) ?? guarded.get(exchange.path);
    if (!handle)
      throw new Refusal('not_found', 'This listener serves /console, /metrics, /sessions, /healthz, /readyz.');
    exchange.record.route = `admin ${exchange.path}`;
    if (!open.has(exchange.path)) checkToken(exchange, token);
    await handle(exchange, runtime);
  } catch (error) {
    renderRefusal(exchange, toRefusal(error));
  }
}
