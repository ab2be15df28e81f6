import type { Config } from '../config/parse-config.js';
import type { Ports } from '../server/listeners.js';

/** Workers get the config that the primary has checked, so that one which starts later never reads a newer file. */
export type ToWorker =
  | { readonly type: 'config'; readonly config: Config }
  | { readonly type: 'metrics'; readonly text?: string; readonly error?: string };

export type ToPrimary =
  | { readonly type: 'awake' }
  /** The answer to `config`. */
  | { readonly type: 'applied'; readonly ports?: Ports; readonly error?: string }
  | { readonly type: 'metrics' };
