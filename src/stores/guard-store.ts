import { withDeadline } from '../http/deadline.js';
import { Refusal, reasonOf } from '../http/refusal.js';
import type { Store } from './store.js';

const DEADLINE = 1500;

export const storeUnavailable = (cause: unknown): Refusal =>
  new Refusal('store_unavailable', 'The session store does not answer just now. Try again shortly.', {
    reason: reasonOf(cause),
  });

function fail(cause: unknown): never {
  throw storeUnavailable(cause);
}

const bounded = <Result>(work: Promise<Result>): Promise<Result> =>
  withDeadline(work, DEADLINE, () => new Error(`the store gave no answer within ${DEADLINE} ms`)).catch(fail);

const guarded = <Result>(work: () => Promise<Result>): Promise<Result> => bounded((async () => work())());

/** Whatever goes wrong in a store, ours or the user's, becomes a prompt `store_unavailable`. */
export function guardStore(store: Store): Store {
  return {
    shared: store.shared,
    get(key, options) {
      try {
        const result = store.get(key, options);
        return result && 'then' in result ? bounded(Promise.resolve(result)) : result;
      } catch (error) {
        return fail(error);
      }
    },
    create: (key, record, tagging) => guarded(() => store.create(key, record, tagging)),
    replace: (key, expected, value) => guarded(() => store.replace(key, expected, value)),
    extend: (key, expiresAt) => guarded(() => store.extend(key, expiresAt)),
    remove: (key, expected) => guarded(() => store.remove(key, expected)),
    list: (tag, page) => guarded(() => store.list(tag, page)),
    missing: (keys) => guarded(() => store.missing(keys)),
    ping: () => guarded(() => store.ping()),
    close: () => store.close(),
  };
}
