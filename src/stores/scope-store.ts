import type { Store } from './store.js';

/** What a site's keys and tags start with. The main site has no prefix. */
export const prefixOfSite = (site: string | undefined): string => (site ? `site.${site}:` : '');

/** One site's part of the store. No key or tag of another site can be named through it. */
export function scopeStore(store: Store, site: string | undefined): Store {
  const prefix = prefixOfSite(site);
  if (!prefix) return store;
  const inside = (name: string): string => prefix + name;
  const outside = (name: string): string => name.slice(prefix.length);
  return {
    shared: store.shared,
    get: (key, options) => store.get(inside(key), options),
    create: (key, record, tagging) =>
      store.create(inside(key), record, tagging && { ...tagging, tags: tagging.tags.map(inside) }),
    replace: (key, expected, value) => store.replace(inside(key), expected, value),
    extend: (key, expiresAt) => store.extend(inside(key), expiresAt),
    remove: (key, expected) => store.remove(inside(key), expected),
    async list(tag, page) {
      const { keys, cursor } = await store.list(inside(tag), page);
      return { keys: keys.map(outside), cursor };
    },
    missing: async (keys) => (await store.missing(keys.map(inside))).map(outside),
    ping: () => store.ping(),
    close: () => store.close(),
  };
}
