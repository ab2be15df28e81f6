import { CommanderError } from 'commander';
import { ConfigError } from '../config/config-error.js';
import { asPlainText } from '../telemetry/plain-text.js';
import { UsageError } from './usage-error.js';

function describe(error: unknown): string {
  if (error instanceof ConfigError) return error.message;
  const message = error instanceof Error ? error.message || error.name : String(error);
  return `coatcheck: ${asPlainText(message.replace(/[\t\r\n]+/g, ' ').trim())}`;
}

/** Exit status 2 is for bad usage or a bad config, 1 for any other failure. */
export function exitWithError(error: unknown): void {
  if (error instanceof CommanderError) {
    // Commander has printed the help, the version or its complaint.
    process.exitCode = error.exitCode === 0 ? 0 : 2;
    return;
  }
  const status = error instanceof ConfigError || error instanceof UsageError ? 2 : 1;
  // A command that failed halfway may have left a listener open.
  process.stderr.write(`${describe(error)}\n`, () => process.exit(status));
}
