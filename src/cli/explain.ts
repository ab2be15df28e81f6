import { loadConfig } from '../config/load-config.js';
import { explainRequest } from '../gateway/explain-request.js';
import { isRefusal } from '../http/refusal.js';
import { asPlainText } from '../telemetry/plain-text.js';
import { UsageError } from './usage-error.js';

export async function run(method: string, path: string, options: { config?: string; host?: string }): Promise<void> {
  const config = await loadConfig(options.config, { withoutSecrets: true });
  try {
    const lines = explainRequest(config, method, path, options.host);
    for (const [index, [label, text]] of lines.entries()) {
      console.log(`${(label === lines[index - 1]?.[0] ? '' : label).padEnd(10)}${asPlainText(text)}`);
    }
  } catch (error) {
    throw isRefusal(error, 'bad_request') ? new UsageError(error.message) : error;
  }
}
