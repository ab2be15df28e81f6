import { type HeaderList, headersIn, withoutHeaders } from './header-list.js';

const SHARED = /^(public|s-maxage=\d+)$/i;
/** The caches that read these rank them above Cache-Control. */
const FOR_SHARED_CACHES = /-cache-control$|^(surrogate-control|edge-control|x-accel-expires)$/;
const UNSHARED = /^(private|no-store)$/i;

/**
 * `Authorization` keeps a reply out of shared caches (RFC 9111 §3.5), but a cache in front of us sees only a cookie.
 * An upstream that saw a token may still allow sharing. One that saw none cannot know that the reply is protected.
 */
export function keepPrivate(all: HeaderList, sawToken: boolean): HeaderList {
  const headers = sawToken ? all : withoutHeaders(all, (name) => FOR_SHARED_CACHES.test(name));
  const given = headersIn(headers, 'cache-control');
  if (!given) {
    headers.push('cache-control', 'private, no-store');
    return headers;
  }
  const directives = given.split(',').map((directive) => directive.trim());
  if (directives.some((directive) => UNSHARED.test(directive) || (sawToken && SHARED.test(directive)))) return headers;
  const kept = directives.filter((directive) => !SHARED.test(directive));
  return [
    ...withoutHeaders(headers, (name) => name === 'cache-control'),
    'cache-control',
    ['private', ...kept].join(', '),
  ];
}
