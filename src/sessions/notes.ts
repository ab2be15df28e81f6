import { digest } from '../http/secrets.js';
import type { Store } from '../stores/store.js';
import type { Keyring } from './keyring.js';

/** Short-lived sealed values in the store, each found by a secret that travels in a URL. */
export class Notes<Value> {
  constructor(
    private readonly store: Store,
    private readonly keyring: Keyring<Value>,
    private readonly prefix: string,
    readonly lifetime: number,
  ) {}

  /** False if there is a note for this secret already. */
  leave(secret: string, value: Value): Promise<boolean> {
    const key = this.keyOf(secret);
    return this.store.create(key, { value: this.keyring.seal(value, key), expiresAt: Date.now() + this.lifetime });
  }

  async read(secret: string): Promise<Value | undefined> {
    const key = this.keyOf(secret);
    const record = await this.store.get(key);
    return record && this.keyring.open(record.value, key);
  }

  /** Gives the value to exactly one caller. */
  async take(secret: string): Promise<Value | undefined> {
    const key = this.keyOf(secret);
    const sealed = await this.store.remove(key);
    return sealed && this.keyring.open(sealed, key);
  }

  private keyOf(secret: string): string {
    return `${this.prefix}:${digest(secret)}`;
  }
}
