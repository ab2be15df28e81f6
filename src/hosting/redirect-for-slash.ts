import type { Exchange } from '../http/exchange.js';

/** Adds the path's final slash, or drops it. The leading dots keep the last segment from reading as a host or a scheme. */
export function redirectForSlash({ path, query, reply }: Exchange): void {
  const segments = path.split('/');
  const last = segments.findLastIndex(Boolean);
  const slashes = segments.length - 1 - last;
  reply.send(302, [
    'location',
    (slashes > 0 ? '../'.repeat(slashes) + segments[last] : `./${segments[last]}/`) + query,
  ]);
}
