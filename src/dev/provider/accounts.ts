import { scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { randomSecret, sameSecret } from '../../http/secrets.js';
import type { User } from './options.js';
import { openStateFile, type StateFile } from './state-file.js';

type Profile = Omit<User, 'password'>;
type SignedUpUser = Profile & { salt: string; scrypt: string };

export const MIN_PASSWORD_LENGTH = 8;

const deriveKey = promisify<string, string, number, Buffer>(scrypt);

/** The users from the settings, and those who signed up. */
export class Accounts {
  configured: User[] = [];
  readonly #file: StateFile<SignedUpUser[]>;
  readonly #signedUp: SignedUpUser[];

  constructor(stateDir: string | undefined) {
    this.#file = openStateFile(stateDir, 'users.json');
    this.#signedUp = this.#file.read() ?? [];
  }

  claimsOf(username: string): Record<string, unknown> | undefined {
    const user = this.#find(username);
    if (!user) return undefined;
    const { name, email, roles, claims } = user;
    return { preferred_username: username, name, email, email_verified: email ? true : undefined, roles, ...claims };
  }

  async checkPassword(username: string, password: string): Promise<boolean> {
    const user = this.#find(username);
    if (!user) return false;
    if ('password' in user) return sameSecret(password, user.password);
    return timingSafeEqual(await deriveKey(password, user.salt, 32), Buffer.from(user.scrypt, 'base64url'));
  }

  /** Returns what is wrong, in words for the person signing up, or nothing when the account was made. */
  async signUp({ username, password, name, email }: User): Promise<string | undefined> {
    if (!/^[\w.@-]{1,64}$/.test(username)) return 'A username has up to 64 letters, digits and the signs . _ @ -';
    if (password.length < MIN_PASSWORD_LENGTH) return `A password has at least ${MIN_PASSWORD_LENGTH} characters.`;
    const salt = randomSecret(16);
    const key = await deriveKey(password, salt, 32);
    // Checked after the wait, so that two sign-ups at once cannot both take the name.
    if (this.#find(username)) return 'That username is taken.';
    this.#signedUp.push({ username, name, email, roles: ['user'], salt, scrypt: key.toString('base64url') });
    this.#file.write(this.#signedUp);
    return undefined;
  }

  #find(username: string): User | SignedUpUser | undefined {
    return [...this.configured, ...this.#signedUp].find((user) => user.username === username);
  }
}
