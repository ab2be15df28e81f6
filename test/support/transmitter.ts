// A stand-in for a Shared Signals transmitter, which signs with a test provider's keys.
import { randomUUID } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { atEnd } from './cleanup.js';
import { startUpstream } from './upstream.js';

export const AUDIENCE = 'https://receiver.example';

export const eventType = (name: string) => `https://schemas.openid.net/secevent/${name.replace('/', '/event-type/')}`;

/** `name` is such as `caep/session-revoked`. `claims` and `header` are laid over a proper token's. */
export const signEvent = (provider, name: string, subject, { details = {}, claims = {}, header = {} } = {}) =>
  provider.sign(
    { aud: AUDIENCE, exp: undefined, sub_id: subject, events: { [eventType(name)]: details }, ...claims },
    { typ: 'secevent+jwt', ...header },
  );

export async function pushEvent(port: number, token) {
  const headers = { 'content-type': 'application/secevent+jwt' };
  const reply = await fetch(`http://127.0.0.1:${port}/bff/signals`, { method: 'POST', headers, body: await token });
  const body = await reply.text();
  return { status: reply.status, ...(body && JSON.parse(body)) };
}

/** `tls` takes the options of `https.createServer`. */
export async function startTransmitter(provider, { tls = undefined } = {}) {
  const server = await startUpstream({ tls, handler: (request, response) => void serve(request, response) });
  atEnd(server.stop);
  const { url } = server;
  const transmitter = {
    issuer: `${url}/tenant`,
    streams: [],
    /** By key, the tokens that no poll has acknowledged or refused. */
    waiting: new Map<string, string>(),
    /** `{route, body, authorization}` of each call to the API. */
    calls: [],
    callsTo: (route: string) => transmitter.calls.filter((call) => call.route === route),
    /** The status with which the API refuses everything. */
    refusal: 0,
    status: 'enabled',
    /** Awaited before a poll is answered. */
    onPoll: undefined,
    sign: (name: string, subject, details = {}) =>
      signEvent(provider, name, subject, { details, claims: { iss: transmitter.issuer } }),
    async queue(token) {
      const key = randomUUID();
      transmitter.waiting.set(key, await token);
      return key;
    },
  };

  const routes = {
    'GET /streams': () => [200, transmitter.streams],
    'POST /streams'({ delivery, events_requested }) {
      const own = { endpoint_url: `${url}/poll`, ...delivery };
      const stream = { stream_id: randomUUID(), aud: [AUDIENCE], delivery: own, events_delivered: events_requested };
      transmitter.streams.push(stream);
      return [201, stream];
    },
    'GET /status': () => [200, { status: transmitter.status }],
    async 'POST /verify'({ stream_id: id, state }) {
      const token = transmitter.sign('ssf/verification', { format: 'opaque', id }, { state });
      const { method, endpoint_url } = transmitter.streams.find(({ stream_id }) => stream_id === id).delivery;
      if (method === 'urn:ietf:rfc:8936') await transmitter.queue(token);
      else await pushEvent(Number(new URL(endpoint_url).port), token).catch(() => {});
      return [204];
    },
    async 'POST /poll'({ ack = [], setErrs = {} }) {
      for (const key of [...ack, ...Object.keys(setErrs)]) transmitter.waiting.delete(key);
      await transmitter.onPoll?.();
      return [200, { sets: Object.fromEntries(transmitter.waiting) }];
    },
  };

  async function answer(route: string, body, authorization?: string) {
    if (route === 'GET /.well-known/ssf-configuration/tenant') {
      const endpoints = {
        configuration_endpoint: `${url}/streams`,
        status_endpoint: `${url}/status`,
        verification_endpoint: `${url}/verify`,
      };
      return [200, { issuer: transmitter.issuer, jwks_uri: provider.urlOf('jwks'), ...endpoints }];
    }
    transmitter.calls.push({ route, body, authorization });
    if (!provider.issued.includes(authorization?.slice('Bearer '.length))) return [401];
    return transmitter.refusal ? [transmitter.refusal] : (routes[route]?.(body) ?? [404]);
  }

  async function serve(request, response) {
    const body = JSON.parse((await text(request).catch(() => '')) || '{}');
    const route = `${request.method} ${request.url.split('?')[0]}`;
    const [status, json] = await answer(route, body, request.headers.authorization);
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(json));
  }
  return transmitter;
}
