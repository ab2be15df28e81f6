import type { Config } from '../config/parse-config.js';
import type { Filter, Traffic } from '../console/shapes.js';
import type { Ports } from '../server/listeners.js';

/**
 * The console's question goes from the worker that was asked to the primary, and from there to every worker. The answers
 * come back the same way, under the same id. So no request costs a message unless somebody is looking.
 */
type Gathering =
  | { readonly type: 'traffic?'; readonly id: string; readonly filter: Filter }
  | { readonly type: 'traffic'; readonly id: string; readonly parts: readonly (Traffic | undefined)[] };

/** Workers get the config that the primary has checked, so that one which starts later never reads a newer file. */
export type ToWorker =
  | { readonly type: 'config'; readonly config: Config }
  | { readonly type: 'metrics'; readonly text?: string; readonly error?: string }
  | Gathering;

export type ToPrimary =
  | { readonly type: 'awake' }
  /** The answer to `config`. */
  | { readonly type: 'applied'; readonly ports?: Ports; readonly error?: string }
  | { readonly type: 'metrics' }
  | Gathering;
