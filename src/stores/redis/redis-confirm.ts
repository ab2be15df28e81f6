import { Shortcut } from './redis-shortcut.js';

/** A script holds up the whole server while it runs. */
const MOST_KEYS = 100;

/** True only if the record under `key` still has this fingerprint. */
type Confirm = (key: string, fingerprint: string) => Promise<boolean>;

type FindChanged = (keys: readonly string[], fingerprints: readonly string[]) => Promise<number[]>;

interface Batch {
  readonly keys: string[];
  readonly fingerprints: string[];
  /** Undefined if the server refused to say. */
  readonly changed: Promise<number[] | undefined>;
}

/** Asks about all records of one turn of the event loop in one command: a command each would cost half a request. */
export function confirmTogether(findChanged: FindChanged): Confirm {
  let open: Batch | undefined;
  const shortcut = new Shortcut();

  async function ask(keys: string[], fingerprints: string[]): Batch['changed'] {
    await new Promise((resolve) => process.nextTick(resolve));
    if (open?.keys === keys) open = undefined;
    return shortcut.attempt(() => findChanged(keys, fingerprints));
  }

  return (key, fingerprint) => {
    if (shortcut.isResting) return Promise.resolve(false);
    if (!open || open.keys.length === MOST_KEYS) {
      const [keys, fingerprints]: [string[], string[]] = [[], []];
      open = { keys, fingerprints, changed: ask(keys, fingerprints) };
    }
    const place = open.keys.push(key) - 1;
    open.fingerprints.push(fingerprint);
    return open.changed.then((places) => places?.includes(place) === false);
  };
}
