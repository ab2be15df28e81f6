import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { STATUS } from '../../src/http/refusal.js';
import { AUDIT_LEVELS } from '../../src/telemetry/telemetry.js';
import { startStack } from '../support/gateway.js';
import { freePort } from '../support/ports.js';
import { ROOT } from '../support/process.js';

const read = (name) => parse(readFileSync(join(ROOT, 'deploy/monitoring', name), 'utf8'));

const OF_PROMETHEUS = ['up', 'job', 'instance'];
const OPERATORS = ['and', 'or', 'unless', 'offset', 'sum'];

test('the dashboard and the alerts name only metrics, labels, codes and events that exist', async () => {
  const stack = await startStack({ config: { admin: { listen: await freePort() } } });
  await (await stack.signIn()).call(`${stack.url}/api`);
  const samples = (await (await fetch(`http://127.0.0.1:${stack.adminPort}/metrics`)).text()).replace(/^#.*/gm, '');
  const known = new Set([...samples.match(/^\w+|\w+(?==")/gm), ...OF_PROMETHEUS, ...OPERATORS]);

  const { panels, templating } = read('dashboard.json');
  const queries = [
    ...panels.flatMap(({ targets }) => targets.map(({ expr }) => expr)),
    ...templating.list.filter(({ type }) => type === 'query').map(({ query }) => query),
    ...read('alerts.yaml').groups.flatMap(({ rules }) => rules.map(({ expr }) => expr)),
  ].join('\n');
  // Every word that is no string, range or function.
  const names = queries.replace(/"[^"]*"|\[[^\]]*\]/g, '').match(/\b[a-z_]\w*\b(?! ?\()/g);
  expect(names).toContain('coatcheck_request_duration_seconds_bucket');
  expect(names.filter((name) => !known.has(name))).toEqual([]);

  for (const [label, values] of Object.entries({ code: STATUS, event: AUDIT_LEVELS })) {
    const named = [...queries.matchAll(new RegExp(`${label}=~?"(.+?)"`, 'g'))].flatMap(([, list]) => list.split('|'));
    expect(named).not.toEqual([]);
    expect(named.filter((value) => !(value in values))).toEqual([]);
  }
});
