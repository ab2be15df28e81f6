import { join } from 'node:path';
import { type Browser, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { requireProgram } from '../../scripts/programs.mjs';
import { ROOT } from './process.js';

/** This list takes the place of Playwright's own, so it also holds what automation needs. */
const DISABLED_FEATURES = [
  // The address bar's pop-ups, which every context would load. They are most of its cost.
  ...['WebUIOmniboxPopup', 'WebUIOmniboxAimPopup'],
  // Calls to Google and to the local network.
  ...[
    'AimEnabled',
    'LensOverlay',
    'MediaRouter',
    'NetworkTimeServiceQuerying',
    'OptimizationHints',
    'PreconnectToSearch',
  ],
  // A test means the scheme that it names.
  ...['HttpsUpgrades', 'HttpsFirstBalancedModeAutoEnable'],
  // These make Playwright miss events or clicks.
  ...[
    'AvoidUnnecessaryBeforeUnloadCheckSync',
    'AvoidCorsURLLoaderRestartOnRedirect',
    'DestroyProfileOnBrowserClose',
    'PaintHolding',
  ],
];

const FLAGS = [
  `--disable-features=${DISABLED_FEATURES}`,
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

/** The system's Chromium, headless. Launch it once for a file, and `close()` it. */
export function launchChromium(args: string[] = []) {
  return chromium.launch({ executablePath: requireProgram('chromium'), args: [...FLAGS, ...args] });
}

/**
 * A fresh profile with one page. The two lists fill from all its pages and frames.
 * Chromium counts every 4xx or 5xx reply as a console error; those are left out, since a 401 is often the right answer.
 */
export async function openContext(browser: Browser, options: BrowserContextOptions = {}) {
  const context = await browser.newContext({ viewport: { width: 1100, height: 760 }, ...options });
  context.setDefaultTimeout(20_000);
  const consoleErrors: string[] = [];
  const cspViolations: string[] = [];

  context.on('weberror', (thrown) => consoleErrors.push(String(thrown.error())));
  context.on('console', (message) => {
    const text = message.text();
    if (message.type() === 'error' && !text.includes('the server responded with a status of')) consoleErrors.push(text);
  });
  await context.exposeFunction('reportCspViolation', (violation: string) => cspViolations.push(violation));
  await context.addInitScript(`addEventListener('securitypolicyviolation', (event) =>
    reportCspViolation(event.effectiveDirective + ' blocked ' + event.blockedURI + ' on ' + event.documentURI))`);

  return { context, page: await context.newPage(), consoleErrors, cspViolations, close: () => context.close() };
}

/** Saves test-results/NAME.png and returns its path. */
export async function screenshot(page: Page, name: string) {
  const path = join(ROOT, 'test-results', `${name}.png`);
  await page.screenshot({ path, fullPage: true });
  return path;
}
