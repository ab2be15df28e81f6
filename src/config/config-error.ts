import { asPlainText } from '../telemetry/plain-text.js';

export type KeyPath = readonly (string | number)[];

export interface Problem {
  readonly path: KeyPath;
  /** Reads on from the key, and never holds a secret. */
  readonly message: string;
  readonly file?: string;
  readonly line?: number;
}

function formatKey(path: KeyPath): string {
  return path.map((part, index) => (typeof part === 'number' ? `[${part}]` : index ? `.${part}` : part)).join('');
}

export function formatProblem({ file, line, path, message }: Problem): string {
  const place = [file, line].filter((part) => part !== undefined).join(':');
  // Keys are the user's text: a control character in one must not drive the terminal.
  return asPlainText([place, formatKey(path), message].filter(Boolean).join(': '));
}

/** Everything that is wrong with a config, one problem per line. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';

  constructor(readonly problems: readonly Problem[]) {
    super(problems.map(formatProblem).join('\n'));
  }
}
