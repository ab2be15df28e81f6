import { join } from 'node:path';
import { expect, it } from 'vitest';
import { createMapStore } from '../front-ends/map-store.js';
import { createCa } from '../support/certificates.js';
import { SESSION_KEY, startGateway, startStack } from '../support/gateway.js';
import { pollUntil } from '../support/poll.js';
import { runCli } from '../support/process.js';
import { openSession, USERS } from '../support/sessions.js';
import { tempFolder } from '../support/temp.js';
import { AUDIENCE, pushEvent, startTransmitter } from '../support/transmitter.js';

type Transmitter = Awaited<ReturnType<typeof startTransmitter>>;

/** A gateway whose transmitter has a private CA. `prepare` sees the transmitter before the gateway starts. */
async function start(delivery: string, prepare = (_transmitter: Transmitter, _url: string) => {}) {
  const store = createMapStore();
  const ca = createCa();
  let transmitter: Transmitter;
  const stack = await startStack({
    provider: { users: USERS },
    hooks: { store },
    async config({ provider, url }) {
      transmitter = await startTransmitter(provider, { tls: ca.issueServer() });
      prepare(transmitter, url);
      const signals = { audience: AUDIENCE, issuer: transmitter.issuer, delivery };
      const caFile = join(tempFolder({ 'ca.pem': ca.cert }), 'ca.pem');
      return { session: { keys: [SESSION_KEY] }, providers: { main: { ...provider.config, ca: caFile, signals } } };
    },
  });
  const logged = (text: string) => pollUntil(text, () => stack.logs.find((one) => JSON.stringify(one).includes(text)));
  async function check() {
    const cwd = tempFolder({ 'coatcheck.json': JSON.stringify(stack.settings) });
    const { output } = await runCli(['check', 'coatcheck.json'], { cwd });
    return output.split('Signals from main\n')[1].split('\n\n')[0];
  }
  return { ...stack, store, transmitter, logged, check };
}

const disabling = (transmitter: Transmitter, { user }) =>
  transmitter.sign('risc/account-disabled', { format: 'opaque', id: user });

it.concurrent('makes a push stream beside a foreign one, verifies it, and finds it again after a restart', async () => {
  const foreign = { stream_id: 'foreign', aud: AUDIENCE, delivery: { endpoint_url: 'https://other.example/events' } };
  const stack = await start('push', ({ streams }) => streams.push(foreign));
  const { transmitter } = stack;
  await stack.logged('"outcome":"verified"');
  expect(transmitter.streams[1].delivery).toEqual({
    method: 'urn:ietf:rfc:8935',
    endpoint_url: `${stack.url}/bff/signals`,
  });
  await stack.gateway.close();
  await startGateway(stack.settings, { store: stack.store });
  await pollUntil('the second verification', () => transmitter.callsTo('POST /verify').length === 2);
  expect(transmitter.streams).toHaveLength(2);
});

it.concurrent('takes pushed events with no right to manage streams', async () => {
  const stack = await start('push', (transmitter) => Object.assign(transmitter, { refusal: 403 }));
  const session = await openSession(stack);
  expect(await stack.logged('make one by hand')).toMatchObject({ level: 'info' });
  expect(await pushEvent(stack.port, disabling(stack.transmitter, session))).toEqual({ status: 202 });
  expect(await session.status()).toBe(401);
  expect(await stack.check()).toMatch(/unknown .*403\n.*by hand must push to http.*\/bff\/signals/);
});

it.concurrent('acknowledges a polled event only once it has been acted on, and reports a bad one', async () => {
  const stack = await start('poll');
  const { transmitter, store } = stack;
  const session = await openSession(stack);
  await stack.logged('"outcome":"verified"');
  const { remove } = store;
  store.remove = async (key, expected) => (key.startsWith('s:') ? Promise.reject(new Error()) : remove(key, expected));
  const good = await transmitter.queue(disabling(transmitter, session));
  const bad = await transmitter.queue('no token');
  await pollUntil('the refusal', () => !transmitter.waiting.has(bad));
  expect([transmitter.waiting.has(good), await session.status()]).toEqual([true, 200]);
  expect(transmitter.calls.find(({ body }) => body.setErrs).body.setErrs).toEqual({
    [bad]: { err: 'invalid_request', description: expect.any(String) },
  });
  store.remove = remove;
  await pollUntil('the acknowledgement', () => transmitter.calls.some(({ body }) => body.ack?.includes(good)));
  expect(await session.status()).toBe(401);
  expect((await pushEvent(stack.port, disabling(transmitter, session))).status).toBe(404);
  expect(stack.provider.leaksIn(JSON.stringify(stack.logs))).toEqual([]);
});

it.concurrent('polls no stream of another audience, and check says what is wrong without changing it', async () => {
  const stream = { stream_id: 'one', aud: 'picked', delivery: { method: 'urn:ietf:rfc:8936' }, events_delivered: [] };
  const stack = await start('poll', ({ streams }) => streams.push(stream));
  const { transmitter } = stack;
  await stack.logged('signals.audience to picked');
  await stack.gateway.close();
  expect(await stack.check()).toMatch(/failed .*\n.*set providers.main.signals.audience to picked/);
  stream.aud = AUDIENCE;
  transmitter.status = 'paused';
  expect(await stack.check()).toMatch(/failed +Its stream is paused.*failed +It delivers no event/s);
  transmitter.streams.length = 0;
  expect(await stack.check()).toMatch(/warning +There is no stream/);
  expect(transmitter.calls.filter(({ route }) => !route.startsWith('GET'))).toEqual([]);
});
