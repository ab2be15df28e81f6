// Runs a recipe of docs/recipes.md under an https address that is not loopback's, as in production.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { createCa } from '../../support/certificates.js';
import { launchChromium, openContext } from '../../support/chromium.js';
import { startStack } from '../../support/gateway.js';
import { ROOT } from '../../support/process.js';
import { pickUser } from '../../support/provider-pages.js';

export const MODULES = join(import.meta.dirname, 'node_modules');
const HOST = 'app.example.com';
const sections = readFileSync(join(ROOT, 'docs/recipes.md'), 'utf8').split(/^## /m);

type Addresses = Record<string, string>;

/** The code block under that heading, with the test's addresses in place of the page's. */
export function readRecipe(heading: string, language: string, addresses: Addresses) {
  const section = sections.find((text) => text.startsWith(`${heading}\n`));
  let block = section.split(`\`\`\`${language}\n`)[1].split('```')[0];
  for (const [written, actual] of Object.entries(addresses)) {
    expect(block).toContain(written);
    block = block.replaceAll(written, actual);
  }
  return block.trim();
}

/** Opens `path` in a new browser and signs in. The test fails if a page breaks the policy or asks another host. */
export async function visitRecipe(heading: string, addresses: Addresses, path = '/') {
  const { certFile, keyFile } = createCa().issueServer([`DNS:${HOST}`]);
  const stack = await startStack({
    publicUrl: (port) => `https://${HOST}:${port}`,
    config: { ...parse(readRecipe(heading, 'yaml', addresses)), tls: { cert: certFile, key: keyFile } },
  });
  const chromium = await launchChromium([
    '--no-proxy-server',
    `--host-resolver-rules=MAP ${HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1`,
  ]);
  onTestFinished(() => chromium.close());
  const tab = await openContext(chromium, { ignoreHTTPSErrors: true });
  tab.context.setDefaultTimeout(60_000);
  const foreign: string[] = [];
  tab.context.on('request', (request) => {
    const { protocol, origin } = new URL(request.url());
    if (protocol.startsWith('http') && ![stack.url, stack.provider.issuer].includes(origin))
      foreign.push(request.url());
  });
  onTestFinished(() => expect({ foreign, violations: tab.cspViolations }).toEqual({ foreign: [], violations: [] }));

  await tab.page.goto(stack.url + path);
  await pickUser(tab.page);
  await tab.page.waitForURL((url) => url.origin === stack.url && [path, `${path}/`].includes(url.pathname));
  return { ...stack, ...tab };
}
