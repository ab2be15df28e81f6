// A gateway with a real provider and a recording upstream, in this process or as `coatcheck serve`.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createGateway } from '../../src/index.js';
import { atEnd } from './cleanup.js';
import { freePort } from './ports.js';
import { CLI, startProcess } from './process.js';
import { startTestProvider } from './provider.js';
import { tempFolder } from './temp.js';
import { startUpstream } from './upstream.js';
import { Visitor } from './visitor.js';

export const SESSION_KEY = 'a-session-key-for-tests-0123456789abcdef';

export { atEnd };

const withDefaults = (config) => ({
  shutdown: { deadline: '200ms' },
  ...config,
  session: { store: config.session?.store ?? join(tempFolder(), 'store'), ...config.session },
});

/** In this process. `logs` holds every record as an object. With `listen: false` it is for mounting. */
export async function startGateway(config, { listen = true, ...hooks } = {}) {
  const logs = [];
  const writer = (level) => (fields, msg) => logs.push(JSON.parse(JSON.stringify({ level, ...fields, msg })));
  const log = Object.fromEntries(['debug', 'info', 'warn', 'error'].map((level) => [level, writer(level)]));
  const settings = withDefaults(config);
  const gateway = await createGateway(settings, { log, ...hooks });
  atEnd(() => gateway.close());
  return { gateway, settings, logs, ...(listen && (await gateway.listen())) };
}

/** As a real process. `write` changes its config file, and `logs()` parses its output. `cli` is another copy of the command. */
export async function startGatewayProcess(config, { env, wait = true, cli = CLI } = {}) {
  const settings = withDefaults(config);
  const file = join(tempFolder(), 'coatcheck.json');
  const write = (content) => writeFileSync(file, typeof content === 'string' ? content : JSON.stringify(content));
  write(settings);
  const child = startProcess(process.execPath, [cli, 'serve', file], { env });
  const logs = () =>
    child.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const ports = wait && JSON.parse(await child.waitForLine('"msg":"listening"', 55_000));
  const { port, adminPort, forwardAuthPort } = ports || {};
  return { process: child, settings, file, write, logs, port, adminPort, forwardAuthPort };
}

/**
 * Provider, upstream and gateway on `http://localhost:PORT`, with the route `/api` to the upstream's `/v1`.
 * - `config`: laid over that; may be a function of `{ url, port, provider, upstream }`.
 * - `provider`, `upstream`: options of their fixtures. `settings`: more keys for `providers.main`.
 * - `publicUrl`: a function of the port. `hooks`: for `createGateway`. `asProcess`: run `coatcheck serve`.
 */
export async function startStack(options = {}) {
  const port = await freePort();
  const url = options.publicUrl?.(port) ?? `http://localhost:${port}`;
  const [provider, upstream] = await Promise.all([
    startTestProvider({ publicUrl: url, ...options.provider }),
    startUpstream(options.upstream),
  ]);
  atEnd(() => Promise.all([provider.heal(), provider.close(), upstream.stop()]));
  const parts = { url, port, provider, upstream };
  const config = {
    publicUrl: url,
    listen: `127.0.0.1:${port}`,
    providers: { main: { ...provider.config, ...options.settings } },
    routes: [{ path: '/api', api: `${upstream.url}/v1` }],
    ...(typeof options.config === 'function' ? await options.config(parts) : options.config),
  };
  const running = await (options.asProcess
    ? startGatewayProcess(config, options)
    : startGateway(config, options.hooks));

  /** A new browser with no cookies. */
  function visitor(visitorOptions = {}) {
    const browser = new Visitor({ ca: options.ca, ...visitorOptions }).route(url, port);
    atEnd(() => browser.close());
    return browser;
  }

  /** A new browser that is signed in. Takes the options of `Visitor.signIn`. */
  async function signIn(signInOptions = {}) {
    const browser = visitor();
    const page = await browser.signIn(url, signInOptions);
    if (!browser.cookieHeader(url).includes('XSRF-TOKEN')) throw new Error(`No session: ${page.status} ${page.text}`);
    return browser;
  }

  return { ...running, ...parts, visitor, signIn };
}

/** The value of the first entry of that type in an answer of `/bff/user`. */
export const claimIn = (reply, type) => reply.json().find((entry) => entry.type === type)?.value;
