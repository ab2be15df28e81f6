import { once } from 'node:events';
import { createServer } from 'node:https';
import { connect } from 'node:net';
import { afterEach, beforeAll, expect, it, vi } from 'vitest';
import { createTokenSource } from '../../src/service/index.js';
import { createCa } from '../support/certificates.js';
import { atEnd, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { describeWith } from '../support/programs.js';
import { runCheck } from './run-check.js';
import { CLIENT } from './stand-in.js';

const PASSWORD = 'p@ss-of-the-proxy';
afterEach(() => vi.unstubAllEnvs());

/** Speaks TLS itself, and tunnels only to loopback. With the user name `mute` it never answers. */
async function startProxy(tls) {
  const tunnels = [];
  const server = createServer(tls).on('connect', ({ url, headers }, socket) => {
    atEnd(() => socket.destroy());
    socket.on('error', () => {});
    const shown = atob(headers['proxy-authorization']?.slice('Basic '.length) ?? '');
    if (shown.startsWith('mute:')) return;
    if (shown !== `me:${PASSWORD}`) return socket.end('HTTP/1.1 407 No\r\n\r\n');
    tunnels.push(url);
    const onward = connect(Number(url.split(':').at(-1)), '127.0.0.1').on('error', () => socket.destroy());
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(onward).pipe(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  atEnd(() => void server.close());
  const urlFor = (user) => `https://${user}:${encodeURIComponent(PASSWORD)}@localhost:${server.address().port}`;
  return { tunnels, urlFor };
}

function setEnv(variables) {
  for (const name of ['HTTPS_PROXY', 'HTTP_PROXY', 'NO_PROXY', 'NODE_USE_ENV_PROXY']) {
    vi.stubEnv(name, variables[name]);
    vi.stubEnv(name.toLowerCase(), undefined);
  }
}

describeWith('openssl', 'an outbound proxy', () => {
  let ca: ReturnType<typeof createCa>;
  let tls: object;
  beforeAll(() => {
    ca = createCa();
    tls = ca.issueServer();
  });

  async function start(settingsFor, env = (_url) => ({})) {
    const proxy = await startProxy(tls);
    setEnv(env(proxy.urlFor('me')));
    const settings = { ca: ca.certFile, ...settingsFor(proxy) };
    return { proxy, ...(await startStack({ provider: { tls }, ca: ca.cert, settings })) };
  }

  it.each([
    ['env', { proxy: 'env' }, {}, true],
    ['NODE_USE_ENV_PROXY', {}, { NODE_USE_ENV_PROXY: '1' }, true],
    ['NO_PROXY', { proxy: 'env' }, { NO_PROXY: 'example.com, 127.0.0.1' }, false],
    ['off', { proxy: 'off' }, { NODE_USE_ENV_PROXY: '1' }, false],
    ['HTTPS_PROXY alone', {}, {}, false],
  ])('is chosen by %s', async (_what, settings, env, isUsed) => {
    const { proxy, provider, signIn } = await start(
      () => settings,
      (url) => ({ HTTPS_PROXY: url, ...env }),
    );
    await signIn();
    expect([...new Set(proxy.tunnels)]).toEqual(isUsed ? [new URL(provider.issuer).host] : []);
  });

  it.each([
    ['stranger', 'the proxy answered CONNECT with 407; check the user name'],
    ['mute', 'providers.main.proxy is in use'],
  ])('that does not serve %s is not gone around, and its password is not logged', async (user, cause) => {
    const { url, logs, provider, visitor } = await start(({ urlFor }) => ({ proxy: urlFor(user), timeout: '1s' }));
    expect((await visitor().call(`${url}/bff/login`)).status).toBe(503);
    expect(provider.callsTo('discovery')).toEqual([]);
    expect(JSON.stringify(logs)).toContain(cause);
    expect(JSON.stringify(logs)).not.toContain('of-the-proxy');
  });

  it('serves a service too', async () => {
    const { proxy, provider } = await start(() => ({}));
    const { issuer, clientId, clientSecret } = provider.config;
    const tokenAs = (user) =>
      createTokenSource({ issuer, clientId, clientSecret, ca: ca.cert, proxy: proxy.urlFor(user) }).get();
    await expect(tokenAs('stranger')).rejects.toThrow('the proxy answered CONNECT with 407');
    expect(await tokenAs('me')).toBeTruthy();
    expect(proxy.tunnels).toContain(new URL(issuer).host);
  });
});

it('a direct call that fails beside HTTPS_PROXY names the key, and a bad URL is not printed', async () => {
  const nowhere = `127.0.0.1:${await freePort()}`;
  const main = { ...CLIENT, issuer: `https://${nowhere}` };
  setEnv({ HTTPS_PROXY: `http://me:of-the-proxy@${nowhere}`, HTTP_PROXY: `http://me:100%of-the-proxy@${nowhere}` });
  const results = await Promise.all(
    [undefined, 'env', `socks5://me:of-the-proxy@${nowhere}`].map((proxy) => runCheck({ main: { ...main, proxy } })),
  );
  const [direct, badVariable, badKey] = results.map(({ output }) => output);
  expect(direct).toContain('to use HTTPS_PROXY, set providers.main.proxy to env');
  expect(badVariable).toContain('HTTP_PROXY must be an http');
  expect(badKey).toMatch(/proxy.*must be `env`/);
  expect(direct + badVariable + badKey).not.toContain('of-the-proxy');
});
