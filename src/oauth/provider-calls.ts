// What the gateway and coatcheck/service, each with a client of its own, do alike when they call a provider.

export const LARGEST_REPLY = 2 ** 20;
export const REDISCOVER_AFTER = 60 * 60_000;
export const FAILED_DISCOVERY_STANDS_FOR = 250;
export const REDIRECTS = [301, 302, 303, 307, 308];
export const MOST_REDIRECTS = 3;

/** Takes the methods that discovery lists. Post comes first: servers disagree on whether Basic is form-encoded. */
export const usualClientAuth = (offered: readonly unknown[] = []): 'basic' | 'post' =>
  offered.includes('client_secret_basic') && !offered.includes('client_secret_post') ? 'basic' : 'post';

/** The last part of a token's lifetime. It must still be valid on arrival, and `exp` is rounded to whole seconds. */
export const travelMargin = (lifetime: number): number => Math.min(5000, Math.max(lifetime / 10, 1000), lifetime / 2);

/** How long before a token's end its successor is fetched. */
export const renewalMargin = (lifetime: number): number => Math.min(60_000, lifetime / 4);
