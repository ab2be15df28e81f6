import type { Handler } from '../sites/site.js';

export interface Endpoint {
  /** Below the public URL's own path. */
  readonly path: string;
  readonly methods: readonly string[];
  readonly handle: Handler;
  readonly anyCase?: boolean;
  /** For an endpoint that costs a store write or a call to the provider. */
  readonly rateLimited?: boolean;
  /** A same-origin GET is all that it needs to change something, or to be led on to what does. */
  readonly actsOnArrival?: boolean;
}

export const READ = ['GET', 'HEAD'];
