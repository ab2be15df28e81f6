import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { reasonOf } from '../http/refusal.js';
import { digest, randomSecret } from '../http/secrets.js';
import type { Provider } from '../oidc/provider.js';
import { revokeRefreshToken } from '../oidc/request-tokens.js';
import type { Store, StoredRecord } from '../stores/store.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import type { Background } from './background.js';
import { emailTagOf, indexEmail } from './email-index.js';
import { HEADER_BYTES, Keyring } from './keyring.js';
import {
  type EndReason,
  type Session,
  type SessionData,
  type SessionFields,
  type SessionSummary,
  summarize,
} from './session.js';

interface SessionsParts {
  readonly site?: string;
  readonly config: SiteConfig['session'];
  readonly keys: readonly string[];
  readonly store: Store;
  readonly providers: ReadonlyMap<string, Provider>;
  readonly telemetry: Telemetry;
  readonly background: Background;
  /** Whether the provider's rules, as they are now, admit a session that was stored earlier. */
  readonly isAdmitted: (provider: Provider, data: SessionData) => boolean;
  readonly onEnd?: (session: SessionSummary, reason: EndReason) => void | Promise<void>;
}

interface Opened {
  readonly header: Buffer;
  readonly data: SessionData;
  /** Absent if this config has no use for the session. */
  readonly provider?: Provider;
}

const OPENED_BYTES = 64 * 2 ** 20;
const LONGEST_ACTIVITY_LAG = 60_000;
const FOLLOW_UP_EVERY = 500;
const MOST_WITH_ONE_SID = 20;
const NOT_REVOKED = 'a refresh token was not revoked';

export const keyOf = (id: string): string => `s:${id}`;
export const idOf = (key: string): string => key.slice(2);

/** Tags are hashed without a key, so that they outlast a key rotation. */
export const tagOf = (kind: 'sub' | 'sid', value: string): string => digest(`${kind} ${value}`).slice(0, 22);
export const TAG_OF_ALL = 'all';

/** The life of a session record. Only `create` makes one, so no late write can bring an ended session back. */
export class Sessions {
  readonly store: Store;
  private readonly keyring: Keyring<SessionData>;
  /** Saves decrypting a record that has not changed. The store is still asked every time. */
  private readonly opened = new LRUCache<string, Opened>({ maxSize: OPENED_BYTES });
  private readonly extending = new Set<string>();
  /** Sessions whose removal got no answer. */
  private readonly inDoubt = new Set<string>();

  constructor(private readonly parts: SessionsParts) {
    this.store = parts.store;
    this.keyring = new Keyring(parts.keys, 'session');
  }

  /** Gives the value for the cookie, once the record is safely stored. */
  async create(fields: SessionFields): Promise<{ secret: string; session: Session }> {
    const { idleTimeout, maxLifetime } = this.parts.config;
    const secret = randomSecret();
    const id = digest(secret);
    const createdAt = Date.now();
    const provider = this.parts.providers.get(fields.provider) as Provider;
    const emailTag = provider.config.signals && emailTagOf(fields.claims);
    const data = { ...fields, ...(emailTag && { emailTag }), createdAt, endsAt: createdAt + maxLifetime };
    const record = { value: this.keyring.seal(data, id), expiresAt: createdAt + Math.min(idleTimeout, maxLifetime) };
    const tags = [TAG_OF_ALL, tagOf('sub', data.sub), ...(data.sid ? [tagOf('sid', data.sid)] : [])];
    if (emailTag) tags.push(emailTag);
    await this.store.create(keyOf(id), record, { tags, until: data.endsAt });
    return { secret, session: { id, site: this.parts.site, provider, data, expiresAt: record.expiresAt } };
  }

  /** `fresh` goes past every cache, for decisions that must see another node's last write. */
  async find(id: string, options?: { fresh: true }): Promise<Session | undefined> {
    return this.open(id, await this.store.get(keyOf(id), options));
  }

  /**
   * Reads past every cache. A record is dormant if this config cannot use it, say for want of its key or its provider: a later
   * config could bring it back. Its `data` is there if a key opens it.
   */
  async inspect(id: string): Promise<{ session?: Session; dormant?: { data?: SessionData } }> {
    const record = await this.store.get(keyOf(id), { fresh: true });
    const session = this.open(id, record);
    return session || !record ? { session } : { dormant: { data: this.keyring.open(record.value, id) } };
  }

  /** Counts activity. It is written only once it has moved the expiry by a twentieth of the idle time, or a minute. */
  touch(session: Session): number {
    const { idleTimeout } = this.parts.config;
    const { id, expiresAt } = session;
    const wanted = Date.now() + idleTimeout;
    const target = Math.min(wanted, this.endOf(session.data));
    if (target <= expiresAt || wanted - expiresAt < Math.min(idleTimeout / 20, LONGEST_ACTIVITY_LAG)) return expiresAt;
    if (!this.extending.has(id)) {
      this.extending.add(id);
      const done = (): unknown => this.extending.delete(id);
      this.parts.background.track(this.store.extend(keyOf(id), target)).then(done, done);
    }
    return target;
  }

  /** Applies `change` to the latest record. Undefined if the session has ended. */
  async update(id: string, change: (data: SessionData) => SessionData): Promise<Session | undefined> {
    for (;;) {
      const record = await this.store.get(keyOf(id), { fresh: true });
      const session = this.open(id, record);
      if (!record || !session) return undefined;
      const data = change(session.data);
      if (data.claims !== session.data.claims) await indexEmail(this.store, { ...session, data });
      if (await this.store.replace(keyOf(id), record.value, this.keyring.seal(data, id))) return { ...session, data };
    }
  }

  /** False if it had already ended. `survivor` is a session that must keep working. */
  async end(session: Session, reason: EndReason, survivor?: Session): Promise<boolean> {
    const { id } = session;
    const removed = await this.store.remove(keyOf(id)).catch((error) => {
      this.inBackground('a removal was not followed up', async () => {
        if (await this.hasEndedAfterAll(session)) this.afterEnd(session, reason, survivor);
      });
      throw error;
    });
    this.opened.delete(id);
    if (!removed) return false;
    this.inDoubt.delete(id);
    // What was removed may hold a newer refresh token than the caller has seen.
    this.afterEnd({ ...session, data: this.keyring.open(removed, id) ?? session.data }, reason, survivor);
    return true;
  }

  /** Removes a dormant record. False if there is none. */
  async discard(id: string, reason: EndReason, survivor?: Session): Promise<boolean> {
    const removed = (await this.store.get(keyOf(id))) && (await this.store.remove(keyOf(id)));
    if (!removed) return false;
    const data = this.keyring.open(removed, id);
    const provider = this.parts.providers.get(data?.provider ?? '');
    // Its refresh token may go only to the client that it was issued to.
    if (data && provider?.registration === data.registration) {
      this.afterEnd({ id, site: this.parts.site, provider, data, expiresAt: Date.now() }, reason, survivor);
    } else this.parts.telemetry.audit('session_end', { reason, session: id });
    return true;
  }

  /** Revokes in the background. A failure is only logged. */
  revoke(provider: Provider, refreshToken: string): void {
    this.inBackground(NOT_REVOKED, () => revokeRefreshToken(provider, refreshToken));
  }

  private revokeLater({ provider, data: { sid } }: Session, refreshToken: string, delay: number): void {
    this.inBackground(NOT_REVOKED, async () => {
      await this.parts.background.pause(delay);
      // A user who never reached the provider's logout may have signed in again, on the same grant.
      const isShared = sid && (await this.hasSessionWith(sid).catch(() => false));
      if (!isShared) await revokeRefreshToken(provider, refreshToken);
    });
  }

  private async hasSessionWith(sid: string): Promise<boolean> {
    const { keys } = await this.store.list(tagOf('sid', sid), { limit: MOST_WITH_ONE_SID });
    return (await Promise.all(keys.map((key) => this.find(idOf(key), { fresh: true })))).some(Boolean);
  }

  /** A removal that timed out may land all the same, and its refresh token must then be revoked. */
  private async hasEndedAfterAll({ id, data }: Session): Promise<boolean> {
    if (this.inDoubt.has(id)) return false;
    this.inDoubt.add(id);
    let isGone: boolean | undefined;
    while (isGone === undefined && !this.parts.background.abandoned && Date.now() < data.endsAt) {
      try {
        // This write changes nothing, but waits its turn behind the removal.
        await this.store.extend(keyOf(id), 0);
        isGone = !(await this.store.get(keyOf(id), { fresh: true }));
      } catch {
        await sleep(FOLLOW_UP_EVERY);
      }
    }
    return this.inDoubt.delete(id) && isGone === true;
  }

  private afterEnd(session: Session, reason: EndReason, survivor?: Session): void {
    const { id, provider } = session;
    const { refreshToken, sub, sid } = session.data;
    // Sign-ins within one provider session may share a grant, and revoking one token can revoke the whole grant.
    const sharesGrant = survivor?.provider === provider && survivor.data.sub === sub && survivor.data.sid === sid;
    if (refreshToken && !sharesGrant && reason !== 'refresh_refused') {
      const { logoutHeadStart: delay, logoutUrl } = provider.config;
      if (delay && reason === 'logout' && logoutUrl !== 'off') this.revokeLater(session, refreshToken, delay);
      else this.revoke(provider, refreshToken);
    }
    this.parts.telemetry.audit('session_end', { reason, session: id, provider: provider.name, sub });
    this.inBackground('the onSessionEnd hook failed', async () => this.parts.onEnd?.(summarize(session), reason));
  }

  private inBackground(failure: string, work: () => Promise<unknown>): void {
    const { background, telemetry } = this.parts;
    background.track(work()).catch((error) => telemetry.log.warn({ reason: reasonOf(error) }, failure));
  }

  /** A `maxLifetime` that was shortened since the sign-in applies too. */
  private endOf(data: SessionData): number {
    return Math.min(data.endsAt, data.createdAt + this.parts.config.maxLifetime);
  }

  private open(id: string, record: StoredRecord | undefined): Session | undefined {
    if (!record) return undefined;
    const { value } = record;
    const known = this.opened.get(id);
    const unchanged = known && value.length > HEADER_BYTES && known.header.compare(value, 0, HEADER_BYTES) === 0;
    const opened = unchanged ? known : this.decrypt(id, value);
    if (!opened?.provider) return undefined;
    const { provider, data } = opened;
    const expiresAt = Math.min(record.expiresAt, this.endOf(data));
    return expiresAt > Date.now() ? { id, site: this.parts.site, provider, data, expiresAt } : undefined;
  }

  private decrypt(id: string, value: Buffer): Opened | undefined {
    const data = this.keyring.open(value, id);
    if (!data) return undefined;
    const provider = this.parts.providers.get(data.provider);
    const isUsable = provider?.registration === data.registration && this.parts.isAdmitted(provider, data);
    // Not from Node's shared pool, of which a small slice would keep a whole slab alive.
    const header = Buffer.alloc(HEADER_BYTES, value.subarray(0, HEADER_BYTES));
    const opened = { header, data, provider: isUsable ? provider : undefined };
    this.opened.set(id, opened, { size: value.length });
    return opened;
  }
}
