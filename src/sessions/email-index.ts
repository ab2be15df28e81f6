import { digest } from '../http/secrets.js';
import type { Store } from '../stores/store.js';
import { type Claims, verifiedEmailOf } from '../verify/claims.js';
import type { Session } from './session.js';

const ID_LENGTH = 43;
const PAGE_SIZE = 100;

export const tagOfEmail = (email: string): string => digest(`email ${email.toLowerCase()}`).slice(0, 22);

/** An address that the provider has not verified may be anybody's. */
export function emailTagOf(claims: Claims): string | undefined {
  const email = verifiedEmailOf(claims);
  return email ? tagOfEmail(email) : undefined;
}

/**
 * A record's tags are fixed when it is made. An address that it was not tagged with gets a pointer, whose key holds the
 * session's id where the record's own key does. True if one was added.
 */
export async function indexEmail(store: Store, { id, provider, data }: Session): Promise<boolean> {
  const tag = provider.config.signals && emailTagOf(data.claims);
  if (!tag || tag === data.emailTag) return false;
  const pointer = { value: Buffer.of(1), expiresAt: data.endsAt };
  return store.create(`m:${id}.${tag}`, pointer, { tags: [tag], until: data.endsAt });
}

/** May name sessions that are gone, or that have another address by now. */
export async function idsByEmailTag(store: Store, tag: string): Promise<string[]> {
  const ids: string[] = [];
  let cursor: string | undefined;
  do {
    const page = await store.list(tag, { cursor, limit: PAGE_SIZE });
    ids.push(...page.keys.map((key) => key.slice(2, 2 + ID_LENGTH)));
    cursor = page.cursor;
  } while (cursor);
  return ids;
}
