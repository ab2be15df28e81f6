import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CAUSES } from '../../src/console/causes.js';
import { STATUS } from '../../src/http/refusal.js';
import { ROOT } from '../support/process.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');

test('docs/troubleshooting.md has a heading for every error code, with its status', () => {
  const headings = [...read('docs/troubleshooting.md').matchAll(/^### (\w+)\n\n\*\*(\d+)/gm)];
  expect(Object.fromEntries(headings.map(([, code, status]) => [code, Number(status)]))).toEqual(STATUS);
  expect(Object.keys(CAUSES).sort()).toEqual(Object.keys(STATUS).sort());
});

test('every finer cause waits for words that the source still has (if not: follow them in causes.ts)', () => {
  const source = readdirSync(join(ROOT, 'src'), { recursive: true })
    .filter((path) => path.endsWith('.ts') && !path.endsWith('causes.ts'))
    .map((path) => read(join('src', path)))
    .join('\n');
  const awaited = Object.values(CAUSES).flatMap(({ finer = [] }) => finer.map(({ when }) => when));
  const fromNode = ['ECONNREFUSED', 'certificate'];
  expect(awaited.filter((words) => !fromNode.includes(words) && !source.includes(words))).toEqual([]);
});
