import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { atEnd, claimIn, startStack } from '../support/gateway.js';
import { startOtlpReceiver } from '../support/otlp.js';
import { pollUntil } from '../support/poll.js';
import { freePort } from '../support/ports.js';
import { CLI, startProcess } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { sendRaw } from '../support/raw.js';
import { tempFolder } from '../support/temp.js';

const HOSTILE = 'eve\n{"level":"info","msg":"forged"}\u001b[2J\u009b2J\u2028\u202e';
const ACTIVE = /[^\P{Cc}\r\n]|[\u2028\u202e]/u;

/** On a connection of its own, so that workers take turns. */
const get = (port, path, headers = '') => sendRaw(port, `GET ${path} HTTP/1.1\r\nhost: localhost\r\n${headers}\r\n`);

/** Lists every module that the process imports, at its start or later. */
function watchLoading() {
  const folder = tempFolder({
    'hooks.mjs': `import { appendFileSync } from 'node:fs';
      export function load(url, context, next) {
        appendFileSync(new URL('loaded', import.meta.url), url + '\\n');
        return next(url, context);
      }`,
    'register.mjs': `import { register } from 'node:module'; register('./hooks.mjs', import.meta.url);`,
  });
  return {
    env: { NODE_OPTIONS: `--import=${pathToFileURL(join(folder, 'register.mjs'))}` },
    loaded: () => readFileSync(join(folder, 'loaded'), 'utf8'),
  };
}

describe('the log', async () => {
  const watch = watchLoading();
  const nowhere = `http://127.0.0.1:${await freePort()}`;
  const stack = await startStack({
    asProcess: true,
    env: watch.env,
    config: ({ upstream }) => ({
      routes: [
        { path: '/api', api: upstream.url },
        { path: '/admin', api: upstream.url, require: { roles: 'admin' } },
        { path: '/down', api: nowhere, auth: 'none', retries: 0 },
      ],
    }),
  });
  const { url, port, provider, upstream, logs } = stack;
  const find = (fields) =>
    logs().filter((record) => Object.entries(fields).every(([key, value]) => record[key] === value));
  const expectOne = (fields, more = {}) => expect.poll(() => find(fields)).toMatchObject([more]);

  test('has one record for a request, under the id that the client and the upstream see, without the query', async () => {
    const reply = await (await stack.signIn()).call(`${url}/api/orders?key=private-query`);
    const requestId = reply.headers['x-request-id'];
    const fields = { method: 'GET', path: '/api/orders', status: 200, route: '/api', sub: 'alice' };
    await expectOne({ requestId }, { ...fields, client: '127.0.0.1', upstream: upstream.url, ms: expect.any(Number) });
    expect(reply.json().headers['x-request-id']).toBe(requestId);
    expect(stack.process.output).not.toContain('private-query');
  });

  test('has the cause of an error under the id that the error shows, and the client is not told it', async () => {
    const browser = stack.visitor();
    const [call, page] = [await browser.call(`${url}/down`), await browser.navigate(`${url}/down`)];
    for (const requestId of [call.json().requestId, /request ([\w-]+)<\/small>/.exec(page.text)[1]]) {
      await expectOne({ requestId }, { level: 'error', status: 502, reason: expect.stringContaining('ECONNREFUSED') });
    }
    expect(browser.seen()).not.toContain(nowhere);
  });

  test('has a record for a client that left', async () => {
    const leave = new AbortController();
    upstream.handler = () => leave.abort();
    await expect((await stack.signIn()).call(`${url}/api/slow`, { signal: leave.signal })).rejects.toThrow();
    upstream.reset();
    await expectOne({ path: '/api/slow' }, { status: 499 });
  });

  test("has audit events for a session's whole life", async () => {
    const browser = await stack.signIn({ user: 'bob' });
    await expectOne({ event: 'sign_in', sub: 'bob' }, { provider: 'main', client: '127.0.0.1' });
    const [{ session }] = find({ event: 'sign_in', sub: 'bob' });
    expect(browser.cookieHeader(url)).not.toContain(session);

    const { requestId } = (await browser.call(`${url}/admin`)).json();
    await expectOne({ event: 'access_refused', requestId }, { sub: 'bob', route: '/admin', code: 'forbidden' });
    expect(upstream.requests.filter(({ headers }) => headers['x-request-id'] === requestId)).toEqual([]);

    const heal = provider.fail('token', { status: 503 });
    await browser.call(`${url}/bff/refresh`, { method: 'POST' });
    heal();
    await expectOne({ event: 'refresh_failed', session }, { level: 'warn', code: 'provider_unavailable' });

    const logoutUrl = claimIn(await browser.call(`${url}/bff/user`), 'bff:logout_url');
    await browser.navigate(url + logoutUrl, { from: `${url}/` });
    await expectOne({ event: 'session_end', session }, { sub: 'bob', reason: 'logout' });
  });

  async function bringHostileText(browser) {
    const callback = new URL((await browser.signInUntilCallback(url, { cancel: true })).next);
    callback.searchParams.set('error_description', HOSTILE);
    await browser.navigate(callback.href);
  }

  test('keeps outside text as text, and a long path short', async () => {
    await bringHostileText(stack.visitor());
    await expectOne({ event: 'sign_in_refused' }, { reason: expect.stringContaining(HOSTILE) });

    const { headers } = await get(port, `/"${'a'.repeat(20_000)}`, 'x-request-id: chosen\r\n');
    await expectOne({ requestId: headers['x-request-id'] }, { path: `/"${'a'.repeat(998)}` });
    expect(headers['x-request-id']).not.toBe('chosen');
    expect(find({ msg: 'forged' })).toEqual([]);
    expect(stack.process.output).not.toMatch(ACTIVE);
  });

  test('holds no token, code, secret or cookie', async () => {
    const browser = await stack.signIn({ user: 'carol' });
    await expectOne({ event: 'sign_in', sub: 'carol' });
    expect(provider.leaksIn(stack.process.output)).toEqual([]);
    for (const value of browser.cookieHeader(url).match(/[\w-]{43}/g))
      expect(stack.process.output).not.toContain(value);
  });

  test('without metrics and traces, none of their code is loaded, and traceparent passes untouched', async () => {
    const traceparent = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;
    const reply = await (await stack.signIn()).call(`${url}/api`, { headers: { traceparent } });
    expect(reply.json().headers.traceparent).toBe(traceparent);
    expect(watch.loaded()).toContain('node_modules/pino/');
    expect(watch.loaded()).not.toMatch(/opentelemetry|prom-client|dist\/console\//);
  });

  // util-linux's script gives the gateway a terminal.
  describeWith('script', 'on a terminal', () => {
    test.runIf(process.platform === 'linux')('is readable text', async () => {
      const listen = await freePort();
      const cwd = tempFolder({
        'coatcheck.yaml': JSON.stringify({ ...stack.settings, listen: `127.0.0.1:${listen}` }),
      });
      const command = `exec "${process.execPath}" "${CLI}" serve`;
      const terminal = startProcess('script', ['-qefc', command, '/dev/null'], { cwd, stdin: null });
      await terminal.waitForLine('listening');
      await bringHostileText(stack.visitor().route(url, listen));
      await get(listen, '/nothing');
      expect(await terminal.waitForLine('status=404')).toMatch(
        /^\d\d:\d\d:\d\d info {2}request requestId=\S+ method=GET path=\/nothing status=404 /,
      );
      expect(terminal.output).toMatch(/ warn {2}audit event=sign_in_refused .*eve\\n.*\\u009b2J/);
      expect(terminal.output).not.toMatch(ACTIVE);
      terminal.stdin.write('\x03');
      expect((await terminal.waitForExit()).output).toMatch(/info {2}stopped/);
    });
  });
});

test('with log.access off, only failures and refusals are written', async () => {
  const { url, upstream, logs, signIn } = await startStack({ config: { log: { access: false } } });
  const browser = await signIn();
  await browser.call(`${url}/api/fine`);
  await browser.call(`${url}/api/forged`, {
    method: 'POST',
    headers: { 'x-csrf': undefined, 'sec-fetch-site': 'same-site' },
  });
  await upstream.stop();
  await browser.call(`${url}/api/failing`);
  await expect
    .poll(() => logs.map(({ event, path }) => event ?? path).filter(Boolean))
    .toEqual(['sign_in', 'access_refused', '/api/failing']);
});

describe.each([1, 2])('metrics of %i worker(s)', async (workers) => {
  const stack = await startStack({ asProcess: workers > 1, config: { workers, admin: { listen: await freePort() } } });
  const read = async () => (await get(stack.adminPort, '/metrics')).body;

  test('count requests and events under labels that no client can multiply, on the admin listener only', async () => {
    const cookie = `cookie: ${(await stack.signIn()).cookieHeader(stack.url)}\r\nx-csrf: 1\r\n`;
    for (const path of ['/stray-1', '/stray-2']) await get(stack.port, path);
    const records = () => (workers > 1 ? stack.logs() : stack.logs).filter(({ route }) => route === '/api');
    let count = 0;
    await pollUntil('every worker to serve one', async () => {
      await get(stack.port, `/api/order-${++count}`, cookie);
      return count > 2 && new Set(records().map(({ pid }) => pid)).size === workers;
    });
    const counted = async () => (await read()).match(/^coatcheck_requests_total.*route="\/api".*/gm);
    await expect.poll(counted).toEqual([expect.stringMatching(`status="200".*} ${count}$`)]);
    const text = await read();
    expect(text).toContain(`coatcheck_request_duration_seconds_count{route="/api"} ${count}\n`);
    expect(text).toContain('coatcheck_events_total{event="sign_in"} 1\n');
    expect(text).toMatch(/^coatcheck_open_requests \d+$/m);
    expect(text).not.toMatch(/order-|stray-|alice/);
    expect((await get(stack.port, '/metrics')).status).toBe(404);
  });
});

describe.concurrent('traces', () => {
  async function startTraced(env) {
    const receiver = await startOtlpReceiver();
    atEnd(receiver.stop);
    const stack = await startStack({
      asProcess: true,
      env: { OTEL_EXPORTER_OTLP_ENDPOINT: receiver.url, OTEL_SERVICE_NAME: 'front-door', ...env },
    });
    return { ...stack, receiver };
  }

  test.for([
    ['application/x-protobuf', {}],
    ['application/json', { OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json' }],
  ])('one trace joins the gateway, a refresh and the upstream, as %s', async ([type, env], { expect }) => {
    const stack = await startTraced({ ...env, OTEL_EXPORTER_OTLP_HEADERS: 'x-team=shop' });
    const { url, provider, receiver } = stack;
    provider.rewrite('token', (json) => ({ ...json, expires_in: 0.001 }), { times: 1 });
    const browser = await stack.signIn();
    const [traceId, callerId] = ['a'.repeat(32), 'b'.repeat(16)];
    const headers = { traceparent: `00-${traceId}-${callerId}-01`, tracestate: 'shop=1' };
    const seen = (await browser.call(`${url}/api/orders?key=private-query`, { headers })).json().headers;
    const unsampled = { traceparent: `00-${'c'.repeat(32)}-${callerId}-00` };
    await browser.call(`${url}/api/unsampled`, { headers: unsampled });
    // What is still queued goes out at shutdown.
    stack.process.kill();
    await stack.process.waitForExit();

    const spans = receiver.received.spans.filter((span) => span.traceId === traceId);
    const named = Object.fromEntries(spans.map((span) => [span.name, span]));
    const child = { parentSpanId: named['GET /api'].spanId, kind: 3 };
    expect(named).toMatchObject({
      'GET /api': { parentSpanId: callerId, kind: 2 },
      'provider refresh_token': child,
      'upstream /api': child,
    });
    const parentNamed = (name) => `00-${traceId}-${named[name].spanId}-01`;
    expect(seen).toMatchObject({ traceparent: parentNamed('upstream /api'), tracestate: 'shop=1' });
    expect(provider.refreshes()[0].headers.traceparent).toBe(parentNamed('provider refresh_token'));
    expect(stack.logs().find(({ path }) => path === '/api/orders').traceId).toBe(traceId);

    expect(receiver.requests[0]).toMatchObject({
      url: '/v1/traces',
      headers: { 'content-type': type, 'x-team': 'shop' },
    });
    const { text } = receiver.received;
    expect(text).toContain('front-door');
    expect(provider.leaksIn(text)).toEqual([]);
    for (const hidden of ['private-query', 'unsampled', ...browser.cookieHeader(url).match(/[\w-]{43}/g)]) {
      expect(text).not.toContain(hidden);
    }
  });

  test('OTEL_TRACES_SAMPLER is obeyed, and a receiver that refuses is logged and fails no request', async ({
    expect,
  }) => {
    const stack = await startTraced({ OTEL_TRACES_SAMPLER: 'parentbased_always_off', OTEL_BSP_SCHEDULE_DELAY: '10' });
    stack.receiver.handler = (_request, response) => response.writeHead(401).end();
    const browser = await stack.signIn();
    expect((await browser.call(`${stack.url}/api`)).json().headers.traceparent).toMatch(/-0[02]$/);
    const headers = { traceparent: `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01` };
    expect((await browser.call(`${stack.url}/api`, { headers })).status).toBe(200);
    expect(await stack.process.waitForLine('traces cannot be exported')).toContain('Unauthorized');
  });
});
