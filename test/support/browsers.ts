// Chromium, Firefox and WebKit behind one small interface: `goto(url)`, `run(fn, ...args)` and `close()`.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { WebSocket } from 'ws';
import { launchChromium } from './chromium.js';
import { atEnd } from './cleanup.js';
import { freePort } from './ports.js';
import { startProcess } from './process.js';
import { requireProgram } from './programs.js';
import { tempFolder } from './temp.js';

/**
 * A proxy that leads names under .test to the same port on loopback, and refuses all else. Gives its own port.
 * It speaks SOCKS5 (RFC 1928).
 */
async function startFence() {
  const server = createServer((socket) => {
    socket.on('error', () => {});
    socket.once('data', () => {
      socket.write(Buffer.of(5, 0));
      socket.once('data', (request) => {
        const isOurs = request[3] === 3 && request.toString('latin1', 5, request.length - 2).endsWith('.test');
        const reply = Buffer.of(5, isOurs ? 0 : 2, 0, 1, 0, 0, 0, 0, 0, 0);
        if (!isOurs) return void socket.end(reply);
        const target = connect(request.readUInt16BE(request.length - 2), '127.0.0.1');
        socket.write(reply);
        socket.pipe(target).pipe(socket);
        target.on('error', () => socket.destroy());
        socket.on('close', () => target.destroy());
      });
    });
  });
  await once(server.listen(await freePort(), '127.0.0.1'), 'listening');
  atEnd(() => void server.close());
  return server.address().port;
}

async function startChromium(fence: number) {
  // Only the flag lets a service worker's script come with an unknown certificate.
  const browser = await launchChromium([`--proxy-server=socks5://127.0.0.1:${fence}`, '--ignore-certificate-errors']);
  const page = await browser.newPage();
  return { evaluate: (code) => page.evaluate(code), goto: (url) => page.goto(url), close: () => browser.close() };
}

const firefoxPrefs = (fence: number) => ({
  'network.proxy.type': 1,
  'network.proxy.socks': '127.0.0.1',
  'network.proxy.socks_port': fence,
  'network.proxy.socks5_remote_dns': true,
  'network.proxy.failover_direct': false,
  'network.proxy.allow_bypass': false,
  'network.trr.mode': 5,
  'network.dns.disablePrefetch': true,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'app.update.disabledForTesting': true,
  'app.normandy.enabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
  'toolkit.telemetry.enabled': false,
  'services.settings.server': 'data:,#remote-settings-dummy/v1',
  'dom.push.connection.enabled': false,
  // Off by default, and the tests want to see one refused.
  'browser.send_pings': true,
});

/** Over WebDriver BiDi, which Firefox speaks by itself. */
async function startFirefox(fence: number) {
  const prefs = Object.entries(firefoxPrefs(fence)).map((pref) => `user_pref(${JSON.stringify(pref).slice(1, -1)});`);
  const home = tempFolder({ 'user.js': prefs.join('\n') });
  const child = startProcess(
    requireProgram('firefox'),
    ['--headless', '--no-remote', '--profile', home, '--remote-debugging-port', String(await freePort())],
    { env: { HOME: home, MOZ_CRASHREPORTER_DISABLE: '1', MOZ_REMOTE_SETTINGS_DEVTOOLS: '1' } },
  );
  const [address] = /ws:\S+/.exec(await child.waitForLine('WebDriver BiDi listening', 120_000));
  const socket = new WebSocket(`${address}/session`);
  await once(socket, 'open');
  const waiting = [];
  socket.on('message', (data) => {
    const reply = JSON.parse(String(data));
    waiting[reply.id]?.(reply);
  });
  async function send(method, params) {
    const reply = await new Promise((resolve) =>
      socket.send(JSON.stringify({ id: waiting.push(resolve) - 1, method, params })),
    );
    if (reply.error || reply.result.exceptionDetails) throw new Error(JSON.stringify(reply));
    return reply.result;
  }
  await send('session.new', { capabilities: { alwaysMatch: { acceptInsecureCerts: true } } });
  const { context } = await send('browsingContext.create', { type: 'tab' });
  return {
    evaluate: async (expression) =>
      (await send('script.evaluate', { expression, target: { context }, awaitPromise: true })).result.value,
    goto: (url) => send('browsingContext.navigate', { context, url, wait: 'complete' }),
    close() {
      socket.terminate();
      return child.stop();
    },
  };
}

/** WebKitGTK over classic WebDriver. It has no headless mode. */
async function startWebKit(fence: number) {
  const [home, port] = [tempFolder(), await freePort()];
  const screen = startProcess(requireProgram('xvfb'), ['-displayfd', '1', '-nolisten', 'tcp']);
  const display = await screen.waitForLine(/^\d+$/, 60_000);
  const driver = startProcess(requireProgram('webkit'), [`--port=${port}`, '--host=127.0.0.1'], {
    env: { DISPLAY: `:${display}`, HOME: home, XDG_RUNTIME_DIR: home, WEBKIT_DISABLE_COMPOSITING_MODE: '1' },
  });
  async function send(path, body) {
    const reply = await fetch(
      `http://127.0.0.1:${port}${path}`,
      body && { method: 'POST', body: JSON.stringify(body) },
    );
    const { value } = await reply.json();
    if (!reply.ok) throw new Error(JSON.stringify(value));
    return value;
  }
  await driver.waitUntil('it to listen', () => send('/status'));
  const args = [
    '--automation',
    `--proxy=socks5://127.0.0.1:${fence}`,
    '--ignore-host=127.0.0.1',
    '--ignore-host=localhost',
  ];
  const alwaysMatch = { acceptInsecureCerts: true, 'webkitgtk:browserOptions': { args } };
  const { sessionId } = await send('/session', { capabilities: { alwaysMatch } });
  return {
    evaluate: (code) => send(`/session/${sessionId}/execute/sync`, { script: `return ${code}`, args: [] }),
    goto: (url) => send(`/session/${sessionId}/url`, { url }),
    // Asked politely, Xvfb removes its socket.
    close: () => driver.stop().then(() => screen.stop('SIGTERM')),
  };
}

export const BROWSERS = {
  Chromium: { programs: ['chromium'], start: startChromium },
  Firefox: { programs: ['firefox'], start: startFirefox },
  WebKit: { programs: ['webkit', 'xvfb'], start: startWebKit },
};

/** One tab in a fresh profile. `run` calls a function in its page; arguments and result travel as JSON. */
export async function openBrowser(name: keyof typeof BROWSERS) {
  const { evaluate, goto, close } = await BROWSERS[name].start(await startFence());
  async function run(action, ...args) {
    const call = `(${action})(...${JSON.stringify(args)})`;
    return JSON.parse(await evaluate(`(async () => JSON.stringify([await ${call}]))()`))[0];
  }
  return { goto, run, close };
}
