import type { Exchange } from './exchange.js';
import type { CheckedUrl } from './public-url.js';

/** The URL that was asked for, on the public origin. */
export function requestedUrlOf({ path, query, publicUrl }: Exchange): CheckedUrl {
  const target = `${path}${query}`.replace(
    /[\x80-\xff]/g,
    (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
  );
  return publicUrl.readReturnUrl(`${publicUrl.origin}${target}`) ?? publicUrl.home;
}
