// One user: signs in on one of the hosts, makes calls and holds streams on either node, signs out, and tries the old cookie.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { Visitor } from '../../test/support/visitor.js';

const PATIENCE = 30_000;

export async function beUser(name, { urls, nodes, provider, ledger, random, agent, isOver }) {
  const anyUrl = () => urls[Math.floor(random() * urls.length)];
  const url = anyUrl();
  const own = { host: new URL(url).host, 'x-soak-home': new URL(url).host, 'x-soak-user': name };
  const anyPort = () => nodes[Math.floor(random() * nodes.length)].port;

  /** Gives the status, or 0 if no node answered. */
  async function send(method, path, headers, body?) {
    try {
      const options = {
        method,
        path,
        body,
        headers: { ...own, 'x-csrf': '1', ...headers },
      };
      const reply = await agent.request({
        origin: `http://127.0.0.1:${anyPort()}`,
        signal: AbortSignal.timeout(PATIENCE),
        ...options,
      });
      await reply.body.text();
      return reply.statusCode;
    } catch {
      return 0;
    }
  }

  async function signIn() {
    const visitor = new Visitor().route(urls[0], anyPort()).route(url, anyPort());
    await visitor.signIn(url, { user: name, signal: AbortSignal.timeout(PATIENCE) }).catch(() => {});
    const cookie = visitor.cookieHeader(url);
    await visitor.close();
    return cookie.includes('XSRF-TOKEN') ? cookie : undefined;
  }

  function openStream(cookie) {
    const socket = new WebSocket(`ws://127.0.0.1:${anyPort()}/api/live`, {
      origin: url,
      headers: { ...own, cookie },
    });
    return socket.on('error', () => {}).on('open', () => ledger.count('WebSockets opened'));
  }

  /** Repeats until a node confirms it. */
  async function signOut(cookie) {
    const byProvider = random() < 0.5;
    for (; !isOver(); await sleep(500)) {
      const form = byProvider && `logout_token=${await provider.logoutToken({ sub: name })}`;
      const status = form
        ? await send(
            'POST',
            '/bff/backchannel',
            { host: new URL(urls[0]).host, 'content-type': 'application/x-www-form-urlencoded' },
            form,
          )
        : await send('GET', '/bff/logout', { cookie });
      if (status === 200 || status === 302) return true;
    }
    return false;
  }

  async function checkThatItEnded(cookie, socket) {
    const endedAt = performance.now();
    const tryOldCookie = () =>
      send('GET', '/api/items', { cookie, 'x-soak-since-logout': `${performance.now() - endedAt}` });
    ledger.count('Logouts');
    await Promise.all([tryOldCookie(), sleep(1000)]);
    // A close that has already arrived must be read first.
    await new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
    if (socket?.readyState === WebSocket.OPEN) ledger.streamOutlivedLogout(name);
    for (let tries = 0; tries < 3; tries++) await Promise.all([tryOldCookie(), sleep(300)]);
  }

  async function call(cookie) {
    const status = await (random() < 0.3
      ? send('POST', '/api/items', { cookie, 'x-soak-id': randomUUID() }, '{}')
      : send('GET', random() < 0.1 ? '/bff/user' : '/api/items', { cookie }));
    ledger.count(`Calls answered ${status || 'by no node'}`);
    return status;
  }

  async function useSession(cookie) {
    let socket: WebSocket;
    let isAlive = true;
    while (isAlive && !isOver() && random() > 0.03) {
      if (random() < 0.1 && !(socket?.readyState <= WebSocket.OPEN)) socket = openStream(cookie);
      if (random() < 0.1) await send('GET', '/api/items', { cookie, host: new URL(anyUrl()).host });
      // A page makes several calls at once, and they reach both nodes.
      const statuses = await Promise.all(Array.from({ length: 1 + Math.floor(random() * 4) }, () => call(cookie)));
      isAlive = !statuses.includes(401);
      if (isAlive) await sleep(random() * 12_000);
    }
    if (!isAlive) {
      ledger.settle(provider);
      ledger.signedOutUnasked(name);
    } else if (await signOut(cookie)) await checkThatItEnded(cookie, socket);
    socket?.terminate();
  }

  await sleep(random() * 20_000);
  while (!isOver()) {
    const cookie = await signIn();
    if (cookie) ledger.count('Sign-ins');
    await (cookie ? useSession(cookie) : sleep(2000));
  }
}
