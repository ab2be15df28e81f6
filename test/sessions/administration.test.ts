import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { SESSION_KEY, startGateway, startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { runCli } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { startRedis } from '../support/redis.js';
import { ADMIN_TOKEN, askAdmin, openSession, type Stack, USERS } from '../support/sessions.js';
import { tempFolder } from '../support/temp.js';

let stack: Stack;
beforeAll(async () => {
  const admin = { listen: await freePort(), token: ADMIN_TOKEN };
  stack = await startStack({ provider: { users: USERS }, config: { admin } });
});

const statuses = (sessions) => Promise.all(sessions.map((session) => session.status()));
const idsOf = (sessions) => sessions.map(({ id }) => id).sort();

/** Three of one user, the oldest first, and one of another. */
async function fourSessions(on = stack) {
  const first = await openSession(on, { userAgent: 'Lynx' });
  const { user } = first;
  return [first, await openSession(on, { user }), await openSession(on, { user }), await openSession(on)];
}

async function expectNothingUsable(listing: string, sessions) {
  expect(stack.provider.leaksIn(listing)).toEqual([]);
  for (const { secret, id, cookie, status } of sessions) {
    expect(listing).not.toContain(secret);
    expect(await status('/bff/user', { headers: { cookie: cookie.replace(secret, id) } })).toBe(401);
  }
}

const FILTERS = [
  ['sub', ({ user }) => user, [401, 401, 401, 200]],
  ['sid', ({ sid }) => sid, [401, 200, 200, 200]],
  ['id', ({ id }) => id, [401, 200, 200, 200]],
];

describe('the admin API', () => {
  it('lists in pages, with nothing that is a token or works as a cookie', async () => {
    const sessions = await fourSessions();
    const [{ user, sid, id }] = sessions;
    const first = await askAdmin(stack, `sub=${user}&limit=2`);
    const second = await askAdmin(stack, `sub=${user}&limit=2&cursor=${first.cursor}`);
    expect([first.sessions.length, second.cursor]).toEqual([2, undefined]);
    expect(idsOf([...first.sessions, ...second.sessions])).toEqual(idsOf(sessions.slice(0, 3)));
    const all = await askAdmin(stack, '');
    expect(idsOf(all.sessions)).toEqual(idsOf(sessions));
    const time = expect.stringMatching(/^\d{4}-.*Z$/);
    const summary = { id, provider: 'main', sub: user, sid, userAgent: 'Lynx', address: '127.0.0.1' };
    expect(all.sessions).toContainEqual({ ...summary, createdAt: time, expiresAt: time });
    await expectNothingUsable(JSON.stringify(all), sessions);
  });

  it.each(FILTERS)('lists and ends sessions by %s', async (name, valueIn, expected) => {
    const sessions = await fourSessions();
    const doomed = sessions.filter((_, index) => expected[index] === 401);
    const query = `${name}=${valueIn(sessions[0])}`;
    expect(idsOf((await askAdmin(stack, query)).sessions)).toEqual(idsOf(doomed));
    expect(await askAdmin(stack, query, 'DELETE')).toEqual({ status: 200, ended: doomed.length });
    expect(await statuses(sessions)).toEqual(expected);
    expect(await askAdmin(stack, query, 'DELETE')).toEqual({ status: 200, ended: 0 });
  });

  it('ends nothing without the token, with a bad filter or on the public port', async () => {
    const session = await openSession(stack);
    const sub = `sub=${session.user}`;
    for (const token of ['', 'wrong', `${ADMIN_TOKEN}x`])
      for (const method of ['GET', 'DELETE']) expect((await askAdmin(stack, sub, method, token)).status).toBe(401);
    for (const query of ['', 'provider=main', 'sub=', `${sub}&sid=`, `${sub}&sidd=1`, `${sub}&sub=other`])
      expect((await askAdmin(stack, query, 'DELETE')).status, query).toBe(400);
    for (const query of ['limit=0', 'limit=1001', 'limit=many', 'cursor=%00'])
      expect((await askAdmin(stack, query)).status, query).toBe(400);
    expect((await askAdmin(stack, sub, 'PUT')).status).toBe(405);
    expect((await askAdmin({ adminPort: stack.port }, sub, 'DELETE')).status).toBe(404);
    expect(await session.status()).toBe(200);
  });

  it('is off without admin.token', async () => {
    const open = await startGateway({
      ...stack.settings,
      listen: `127.0.0.1:${await freePort()}`,
      session: {},
      admin: { listen: await freePort() },
    });
    for (const token of ['', 'undefined'])
      expect(await askAdmin(open, '', 'GET', token)).toMatchObject({ status: 403, code: 'forbidden' });
  });
});

describe('/bff/sessions', () => {
  const DELETE = { method: 'DELETE' };

  it("lists the user's own sessions, the newest first, with when and which browser", async () => {
    const sessions = await fourSessions();
    const reply = await sessions[1].call('/bff/sessions');
    expect(reply.json()).toMatchObject([
      { id: sessions[2].id, current: false },
      { id: sessions[1].id, current: true },
      { id: sessions[0].id, current: false, userAgent: 'Lynx', createdAt: expect.any(String) },
    ]);
    expect(reply.headers['cache-control']).toBe('no-store');
    expect(reply.text).not.toContain(sessions[0].sid);
    await expectNothingUsable(reply.text, sessions);
  });

  it("ends one other session or all others, but never this one or another user's", async () => {
    const sessions = await fourSessions();
    const [own, second, , foreign] = sessions;
    for (const { id } of [own, foreign]) expect(await own.status(`/bff/sessions?id=${id}`, DELETE)).toBe(404);
    expect(await own.status('/bff/sessions?id=', DELETE)).toBe(400);
    expect(
      await own.status('/bff/sessions', { ...DELETE, headers: { 'x-csrf': undefined, 'sec-fetch-site': 'same-site' } }),
    ).toBe(403);
    expect(await own.status('/bff/sessions', { headers: { cookie: undefined } })).toBe(401);

    expect((await own.call(`/bff/sessions?id=${second.id}`, DELETE)).json()).toEqual({ ended: 1 });
    expect(await statuses(sessions)).toEqual([200, 401, 200, 200]);
    expect((await own.call('/bff/sessions', DELETE)).json()).toEqual({ ended: 1 });
    expect(await statuses(sessions)).toEqual([200, 401, 401, 200]);
    await expect.poll(stack.provider.revocations).toContain(second.tokens.refresh_token);
  });
});

describe.concurrent('coatcheck sessions', () => {
  function run(args: string[], settings = stack.settings) {
    const cwd = tempFolder({ 'gateway.json': JSON.stringify(settings) });
    return runCli(['sessions', ...args, '--config', 'gateway.json'], { cwd });
  }

  it("lists beside a running gateway, with no log line and none of a user's control characters", async () => {
    const session = await openSession(stack, { userAgent: 'Odd\u009b2J\tbrowser' });
    // What only serving needs may be absent where the command runs.
    const settings = { ...stack.settings, log: { level: 'debug' }, routes: [{ path: '/', app: '${UNSET_FOLDER}' }] };
    const [table, json] = await Promise.all([run(['list', '--sub', session.user], settings), run(['list', '--json'])]);
    expect(table).toMatchObject({ status: 0, stderr: '' });
    expect(table.stdout.split('\n').map((line) => line.split(/ {2,}/))).toEqual([
      ['id', 'provider', 'sub', 'sid', 'createdAt', 'expiresAt', 'address', 'userAgent'],
      [
        session.id,
        'main',
        session.user,
        session.sid,
        expect.any(String),
        expect.any(String),
        '127.0.0.1',
        'Odd\\u009b2J\\u0009browser',
      ],
      [''],
    ]);
    expect(json.stdout).not.toContain('\u009b');
    expect(JSON.parse(json.stdout).sessions.find(({ id }) => id === session.id).userAgent).toBe('Odd\u009b2J\tbrowser');
    await expectNothingUsable(table.output + json.output, [session]);
  });

  it.each(FILTERS)('revokes by --%s, and waits for the provider', async (name, valueIn, expected) => {
    const sessions = await fourSessions();
    const when = { token: sessions[0].tokens.refresh_token };
    stack.provider.fail('revocation', { delay: 500, when });
    const { status, output } = await run(['revoke', `--${name}`, valueIn(sessions[0]), '--json']);
    expect([status, output]).toEqual([0, `{"ended":${expected.filter((code) => code === 401).length}}\n`]);
    expect(stack.provider.callsTo('revocation', when)).toMatchObject([{ status: 200 }]);
    expect(await statuses(sessions)).toEqual(expected);
  });

  it('says so when the session has ended but its token was not revoked', async () => {
    const { id, tokens } = await openSession(stack);
    stack.provider.fail('revocation', { status: 500, when: { token: tokens.refresh_token } });
    const stderr = expect.stringMatching(/^coatcheck: a refresh token was not revoked: .*500\n$/);
    expect(await run(['revoke', '--id', id])).toMatchObject({ status: 0, stdout: 'Ended 1 session.\n', stderr });
  });

  it.each([
    [['revoke'], '--sub, --sid or --id'],
    [['revoke', '--sub', 'u0', '--sid', ''], '--sid is empty'],
    [['list', '--provider', 'mian'], 'one of main'],
    [['delete'], 'sessions revoke'],
  ])('takes %j for bad usage', async (args, advice) => {
    expect(await run(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(advice) });
  });

  it('makes no store and no key where there is none', async () => {
    const [absent, keyless] = [join(tempFolder(), 'store'), tempFolder({ 'data.mdb': '' })];
    for (const store of [absent, keyless]) {
      const stderr = expect.stringMatching(/^coatcheck: There is no session store.*\n$/);
      expect(await run(['list'], { ...stack.settings, session: { store } })).toMatchObject({ status: 1, stderr });
    }
    expect([existsSync(absent), readdirSync(keyless)]).toEqual([false, ['data.mdb']]);
  });

  describeWith('redis-server', 'on Redis', () => {
    it('revokes, and fails in one line when Redis is down', async ({ expect }) => {
      const redis = await startRedis();
      const session = { store: redis.url, keys: [SESSION_KEY] };
      const own = await startStack({ provider: { users: USERS }, config: { session } });
      const sessions = await fourSessions(own);
      const revoke = () => run(['revoke', '--sub', sessions[0].user], own.settings);
      expect(await revoke()).toMatchObject({ status: 0, output: 'Ended 3 sessions.\n' });
      await expect.poll(() => statuses(sessions)).toEqual([401, 401, 401, 200]);
      await redis.stop();
      const stderr = expect.stringMatching(/^coatcheck: The session store failed: .*ECONNREFUSED.*\n$/);
      expect(await revoke()).toMatchObject({ status: 1, stdout: '', stderr });
    });
  });
});
