import { join } from 'node:path';
import { expect, it } from 'vitest';
import { createCa } from '../support/certificates.js';
import { atEnd, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { tempFolder } from '../support/temp.js';

const PASSWORD = 'password-of-the-proxy';

async function startBehindTinyproxy(password: string, { trustsProvider = true } = {}) {
  const port = await freePort();
  const config = `Port ${port}\nListen 127.0.0.1\nAllow 127.0.0.1\nTimeout 60\nLogLevel Info\nBasicAuth gateway ${PASSWORD}\n`;
  const file = join(tempFolder({ 'tinyproxy.conf': config }), 'tinyproxy.conf');
  const tinyproxy = startProcess(requireProgram('tinyproxy'), ['-d', '-c', file]);
  atEnd(() => tinyproxy.stop());
  await tinyproxy.waitForLine('Accepting connections');
  const ca = createCa();
  const settings = {
    ca: (trustsProvider ? ca : createCa('Another CA')).certFile,
    proxy: `http://gateway:${password}@127.0.0.1:${port}`,
  };
  return { tinyproxy, ...(await startStack({ provider: { tls: ca.issueServer() }, ca: ca.cert, settings })) };
}

describeWith(['tinyproxy', 'openssl'], 'tinyproxy', () => {
  it('carries a sign-in and a refresh over https, and nothing works without it', async () => {
    const { tinyproxy, url, provider, signIn, logs } = await startBehindTinyproxy(PASSWORD);
    const browser = await signIn();
    const refresh = async () => (await browser.call(`${url}/bff/refresh`, { method: 'POST' })).status;
    expect([(await browser.call(`${url}/api/x`)).status, await refresh()]).toEqual([200, 200]);
    await tinyproxy.waitForLine(`CONNECT ${new URL(provider.issuer).host}`);
    await tinyproxy.stop();
    expect(await refresh()).toBe(503);
    expect(JSON.stringify(logs)).not.toContain(PASSWORD);
  });

  it.each([
    ['a wrong password', 'wrong', true, /CONNECT with 40[17]; check the user name and password/],
    ["a provider's untrusted certificate", PASSWORD, false, /certificate/],
  ])('lets nobody sign in with %s', async (_what, password, trustsProvider, cause) => {
    const { url, provider, visitor, logs } = await startBehindTinyproxy(password, { trustsProvider });
    expect((await visitor().call(`${url}/bff/login`)).status).toBe(503);
    expect(JSON.stringify(logs)).toMatch(cause);
    expect(provider.callsTo('discovery')).toEqual([]);
  });
});
