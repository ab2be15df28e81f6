// format-1/ holds one session as the first release stored it. Never make it anew: if this fails, an upgrade would
// sign everybody out. A new format gets a folder of its own.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { Keyring } from '../../src/sessions/keyring.js';
import { describeWith } from '../support/programs.js';
import { startRedis } from '../support/redis.js';
import { data, expectItToOpen, FIXTURE, id, KEY, read } from '../support/stored-format.js';
import { tempFolder } from '../support/temp.js';

const COMMANDS = JSON.parse(read('redis.json')).map((words) =>
  words.map((word) => (word.base64 ? Buffer.from(word.base64, 'base64') : word)),
);

describe('a session of format 1', () => {
  it('unseals to every field that it was given', () => {
    const sealed = COMMANDS.flat().find(Buffer.isBuffer);
    expect(new Keyring([KEY], 'session').open(sealed, id)).toEqual(data);
  });

  it('is found, served and ended in the embedded store', () => {
    const store = tempFolder();
    cpSync(join(FIXTURE, 'store'), store, { recursive: true });
    return expectItToOpen({ store });
  });

  describeWith('redis-server', 'in Redis', () => {
    it('is found, served and ended', async () => {
      const redis = await startRedis();
      for (const command of COMMANDS) await redis.command(...command);
      await expectItToOpen({ store: redis.url, keys: [KEY] });
    });
  });
});
