import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';

type Purpose =
  | 'session'
  | 'sign-in'
  | 'logout'
  | 'handover'
  | 'ticket'
  | 'arrival'
  | 'host cookie'
  | `device ${'offer' | 'key' | 'challenge' | 'cookie' | 'check'}`;

const FORMAT = 1;
const KEY_ID_BYTES = 4;
const IV_BYTES = 12;
const TAG_BYTES = 16;
const IV_START = 1 + KEY_ID_BYTES;

/** Format, key id and random IV: no two sealed values start with the same header. */
export const HEADER_BYTES = IV_START + IV_BYTES;

export const deriveKey = (secret: string, label: string, bytes: number): Buffer =>
  Buffer.from(hkdfSync('sha256', secret, 'coatcheck', label, bytes));

/**
 * Seals JSON with AES-256-GCM as `format(1) keyId(4) iv(12) ciphertext tag(16)`. Each purpose has keys of its own,
 * and a value opens only under the name that it was sealed for, so none can stand in for another.
 */
export class Keyring<Value> {
  private readonly keys: readonly { readonly id: Buffer; readonly key: Buffer }[];

  constructor(secrets: readonly string[], purpose: Purpose) {
    this.keys = secrets.map((secret) => ({
      id: deriveKey(secret, 'key id', KEY_ID_BYTES),
      key: deriveKey(secret, purpose, 32),
    }));
  }

  seal(value: Value, name: string): Buffer {
    const [first] = this.keys;
    if (!first) throw new Error('There is no session key');
    const header = Buffer.concat([Buffer.of(FORMAT), first.id, randomBytes(IV_BYTES)]);
    const cipher = createCipheriv('aes-256-gcm', first.key, header.subarray(IV_START));
    cipher.setAAD(Buffer.concat([header, Buffer.from(name)]));
    return Buffer.concat([header, cipher.update(JSON.stringify(value)), cipher.final(), cipher.getAuthTag()]);
  }

  /** For a cookie, a header or a URL. */
  sealAsText(value: Value, name: string): string {
    return this.seal(value, name).toString('base64url');
  }

  /** Decoding skips stray characters, so only the one spelling is taken: callers use the text as a key. */
  openText(text: string, name: string): Value | undefined {
    const sealed = Buffer.from(text, 'base64url');
    return sealed.toString('base64url') === text ? this.open(sealed, name) : undefined;
  }

  /** What cannot be read counts as absent. */
  open(sealed: Buffer, name: string): Value | undefined {
    if (sealed.length < HEADER_BYTES + TAG_BYTES || sealed[0] !== FORMAT) return undefined;
    const header = sealed.subarray(0, HEADER_BYTES);
    const key = this.keys.find(({ id }) => id.equals(header.subarray(1, IV_START)))?.key;
    if (!key) return undefined;
    const decipher = createDecipheriv('aes-256-gcm', key, header.subarray(IV_START), { authTagLength: TAG_BYTES });
    decipher.setAAD(Buffer.concat([header, Buffer.from(name)])).setAuthTag(sealed.subarray(-TAG_BYTES));
    try {
      const text = decipher.update(sealed.subarray(HEADER_BYTES, -TAG_BYTES));
      decipher.final();
      return JSON.parse(text.toString()) as Value;
    } catch {
      return undefined;
    }
  }
}
