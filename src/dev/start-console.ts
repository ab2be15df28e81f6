import { createConsole, History } from '../console/console.js';
import type { Engine, Work } from '../gateway/engine.js';
import { isLoopback } from '../http/is-loopback.js';
import { Refusal } from '../http/refusal.js';
import { randomSecret } from '../http/secrets.js';
import { renderRefusal } from '../pages/render-refusal.js';
import { administer } from '../server/admin.js';
import { Listener } from '../server/listener.js';
import { createRefusalPrinter } from './print-refusals.js';

const HOST = '127.0.0.1';

/** Serves the console on a free port, and prints refusals. The link has the token in its fragment, which is never sent. */
export async function startConsole(engine: Engine): Promise<string> {
  const history = new History();
  const print = createRefusalPrinter();
  engine.runtime.telemetry.watcher = (exchange) => print(history.add(exchange, engine.runtime));

  const parts = { token: randomSecret(), console: createConsole(history.read) };
  const work: Work = async (exchange, runtime) => {
    if (isLoopback(exchange.askedHostname)) return administer(exchange, runtime, parts);
    // Another site's name that has been pointed at this machine.
    exchange.record.step = 'admin';
    renderRefusal(exchange, new Refusal('forbidden', 'Open the console by the link that coatcheck dev has printed.'));
  };
  const listener = new Listener({ request: (request, response) => engine.serve(request, response, false, work) });
  await listener.listen({ host: HOST, port: 0 });
  return `http://${HOST}:${listener.port}/console#token=${parts.token}`;
}
