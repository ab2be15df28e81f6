// The programs under measurement, each pinned to the second core and signed in as a user would be.
import { once } from 'node:events';
import { chmodSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { requireProgram } from '../../scripts/programs.mjs';
import { createCa } from '../../test/support/certificates.js';
import { atEnd, SESSION_KEY } from '../../test/support/gateway.js';
import { freePort } from '../../test/support/ports.js';
import { CLI, startProcess } from '../../test/support/process.js';
import { startTestProvider } from '../../test/support/provider.js';
import { tempFolder } from '../../test/support/temp.js';
import { Visitor } from '../../test/support/visitor.js';
import { apacheConfig, caddyConfig, FILE, LARGE_REPLY, oauth2ProxyArguments, upstreamConfig } from './configs.js';
import { MEMORY_PROBE } from './usage.js';

/** BENCH_NODE=newest runs the gateway on the newest Node. */
export const NODE = process.env.BENCH_NODE === 'newest' ? requireProgram('node-newest') : process.execPath;

export const pinned = (command, args, { cores = '1', ...options } = {}) =>
  startProcess('taskset', ['-c', cores, command, ...args], options);

function writeInto(folder, name, text) {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

function untilItAnswers(child, port) {
  const connects = async () => {
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').finally(() => socket.destroy());
  };
  return child.waitUntil('a connection', connects);
}

/** The provider and the upstream, on the first core with the load. With `secure`, every subject serves https. */
export async function startSurroundings({ secure = false } = {}) {
  const provider = await startTestProvider({ ttl: { accessToken: 7200, idToken: 7200 } });
  atEnd(provider.close);
  const [folder, upstreamPort] = [tempFolder({ large: LARGE_REPLY }), await freePort()];
  const config = writeInto(folder, 'nginx.conf', upstreamConfig(folder, upstreamPort));
  await untilItAnswers(startProcess(requireProgram('nginx'), ['-e', 'stderr', '-c', config]), upstreamPort);
  const ca = secure ? createCa() : undefined;
  // An image, which no subject compresses.
  return { provider, upstreamPort, ca, certificate: ca?.issueServer(), files: tempFolder({ 'logo.png': FILE }) };
}

/** What Chromium sends with a page's `fetch`. */
const browserHeaders = (url) => ({
  accept: 'application/json, text/plain, */*',
  'accept-encoding': 'gzip, deflate, br, zstd',
  'accept-language': 'en-US,en;q=0.9',
  priority: 'u=1, i',
  referer: `${url}/orders`,
  'sec-ch-ua': '"Chromium";v="156", "Google Chrome";v="156", "Not_A Brand";v="24"',
  'sec-ch-ua-mobile': '?0',
  'sec-ch-ua-platform': '"Windows"',
  'sec-fetch-dest': 'empty',
  'sec-fetch-mode': 'cors',
  'sec-fetch-site': 'same-origin',
  'user-agent':
    'Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36',
});

/** `launch` starts the program. With `loginPath`, a browser signs in there and its cookies go with the load. */
async function startSubject(name, { provider, ca }, launch, { loginPath = '', callbackPath = undefined } = {}) {
  const [folder, port] = [tempFolder(), await freePort()];
  const url = `${ca ? 'https' : 'http'}://localhost:${port}`;
  await provider.register(url, { callbackPath });
  const child = launch({ folder, port, url });
  await untilItAnswers(child, port);
  const visitor = new Visitor({ ca: ca?.cert }).route(url, port);
  if (loginPath) await visitor.signIn(url, { loginPath });
  const headers = {
    host: `localhost:${port}`,
    ...browserHeaders(url),
    ...(loginPath && { cookie: visitor.cookieHeader(`${url}/api`) }),
  };
  atEnd(() => visitor.close());
  return { name, folder, port, url, child, headers, visitor };
}

export const coatcheckConfig = (
  { provider, upstreamPort, certificate, files },
  { folder, port, url },
  { session, settings, ...config } = {},
) => ({
  publicUrl: url,
  listen: `127.0.0.1:${port}`,
  providers: { main: { ...provider.config, ...settings } },
  routes: [
    { path: '/api', api: `http://127.0.0.1:${upstreamPort}/guarded` },
    { path: '/', app: files, auth: 'session' },
  ],
  tls: certificate && { cert: certificate.certFile, key: certificate.keyFile },
  session: { store: join(folder, 'store'), keys: SESSION_KEY, ...session },
  log: { access: false },
  ...config,
});

/** Its standard output goes to a file, as a log collector's would. */
export function startCoatcheck(name, around, config = {}) {
  const launch = (place) => {
    const file = writeInto(place.folder, 'coatcheck.json', JSON.stringify(coatcheckConfig(around, place, config)));
    const script = 'log=$1; shift; exec "$@" >"$log"';
    return pinned('sh', ['-c', script, 'sh', join(place.folder, 'log'), NODE, CLI, 'serve', file], {
      env: MEMORY_PROBE,
    });
  };
  return startSubject(name, around, launch, { loginPath: '/bff/login?returnUrl=/bff/healthz' });
}

export function startApache(around) {
  const launch = ({ folder, port }) => {
    chmodSync(folder, 0o755);
    const config = writeInto(
      folder,
      'apache.conf',
      apacheConfig(folder, port, around.upstreamPort, around.provider.config, around.certificate),
    );
    return pinned(requireProgram('apache2'), ['-f', config, '-DFOREGROUND']);
  };
  return startSubject('Apache + mod_auth_openidc', around, launch, { loginPath: '/api/items' });
}

export function startOauth2Proxy(around, redisUrl?) {
  const launch = ({ port }) =>
    pinned(
      requireProgram('oauth2-proxy'),
      oauth2ProxyArguments(port, around.upstreamPort, around.provider.config, around.certificate, redisUrl),
    );
  const name = `oauth2-proxy, sessions in ${redisUrl ? 'Redis' : 'its cookie'}`;
  return startSubject(name, around, launch, { loginPath: '/api/items', callbackPath: '/oauth2/callback' });
}

export function startCaddy(around) {
  const launch = ({ folder, port }) => {
    const config = writeInto(
      folder,
      'Caddyfile',
      caddyConfig(port, around.upstreamPort, around.certificate, around.files),
    );
    return pinned(requireProgram('caddy'), ['run', '--config', config], {
      env: { XDG_CONFIG_HOME: folder, XDG_DATA_HOME: folder },
    });
  };
  return startSubject('Caddy, no authentication', around, launch);
}
