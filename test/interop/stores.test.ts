import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { CLI, startProcess } from '../support/process.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { documentedAcl, startRedis } from '../support/redis.js';
import { keepsItsCacheCurrent } from '../support/redis-cache.js';
import { keepsTheContract } from '../support/store-contract.js';
import { tempFolder } from '../support/temp.js';

describeWith('valkey', 'Valkey, as the ACL user of the docs', () => {
  keepsTheContract(async () => {
    const { port } = await startRedis({ program: 'valkey', settings: [`user gateway on >secret ${documentedAcl()}`] });
    return { store: `valkey://gateway:secret@127.0.0.1:${port}` };
  });
});

describeWith('valkey', "Valkey's cache", () => keepsItsCacheCurrent('valkey'));

describeWith('unshare', 'two containers on one embedded store', () => {
  const AS_PID_1 = ['--user', '--map-root-user', '--pid', '--fork'];

  it('the second says in one line what is wrong, and starts once the first has gone', async ({ skip }) => {
    const unshare = requireProgram('unshare');
    skip(spawnSync(unshare, [...AS_PID_1, 'true']).status !== 0, 'This machine allows no PID namespaces.');
    const config = {
      publicUrl: 'http://localhost:1',
      listen: '127.0.0.1:0',
      providers: { main: { issuer: 'http://127.0.0.1:1', clientId: 'a', clientSecret: 'b' } },
    };
    const cwd = tempFolder({ 'coatcheck.yaml': JSON.stringify(config) });
    const contained = (...args) => startProcess(unshare, [...AS_PID_1, process.execPath, CLI, ...args], { cwd });
    const first = contained('serve');
    const { port } = JSON.parse(await first.waitForLine('"msg":"listening"'));

    // The first has served nothing yet, and must hold the store all the same.
    for (const command of [['sessions', 'list'], ['serve']]) {
      const { status, output } = await contained(...command).waitForExit();
      expect([status, output]).toEqual([1, expect.stringMatching(/^.*another container.*docker exec.*\n$/)]);
    }
    expect((await fetch(`http://127.0.0.1:${port}/bff/readyz`)).status).toBe(200);
    await first.stop();
    await contained('serve').waitForLine('"msg":"listening"');
  });
});
