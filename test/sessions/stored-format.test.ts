// format-1/ holds one session as the first release stored it, and format-1-additions/ one with what the second added.
// Never make them anew: if this fails, an upgrade would sign everybody out. A new format gets a folder of its own.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { digest } from '../../src/http/secrets.js';
import { Keyring } from '../../src/sessions/keyring.js';
import { describeWith } from '../support/programs.js';
import { startRedis } from '../support/redis.js';
import { additions, expectAdditionsToOpen, readAddition } from '../support/stored-additions.js';
import { data, expectItToOpen, FIXTURE, id, KEY, read } from '../support/stored-format.js';
import { tempFolder } from '../support/temp.js';

const commandsIn = (json: string) =>
  JSON.parse(json).map((words) => words.map((word) => (word.base64 ? Buffer.from(word.base64, 'base64') : word)));
const COMMANDS = commandsIn(read('redis.json'));
const ADDED = commandsIn(readAddition('redis.json'));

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

describe('a session with the later additions', () => {
  it('unseals to every field that it was given', () => {
    const sealed = ADDED.find(([, key]) => key.endsWith(`:s:${additions.id}`)).at(-1);
    expect(new Keyring([digest(`site tools ${KEY}`)], 'session').open(sealed, additions.id)).toEqual(additions.data);
  });

  it.each(['zoe@example.test', 'zoe@new.example.test'])(
    'is served from the embedded store, and ended as %s',
    (email) => {
      const store = tempFolder();
      cpSync(join(FIXTURE, '../format-1-additions/store'), store, { recursive: true });
      return expectAdditionsToOpen(store, email);
    },
  );

  describeWith('redis-server', 'in Redis', () => {
    it('is found, served and ended', async () => {
      const redis = await startRedis();
      for (const command of ADDED) await redis.command(...command);
      await expectAdditionsToOpen(redis.url);
    });
  });
});
