import type { Hooks } from '../sites/hooks.js';
import type { Store } from '../stores/store.js';

const STORE_METHODS: readonly (keyof Store)[] = [
  'get',
  'create',
  'replace',
  'extend',
  'remove',
  'list',
  'missing',
  'ping',
  'close',
];

/** The methods that each hook must have. A hook without a list must be a function. */
const SHAPES: Readonly<Record<keyof Hooks, readonly string[] | undefined>> = {
  onClaims: undefined,
  onLogoutToken: undefined,
  onSessionEnd: undefined,
  store: STORE_METHODS,
  log: ['debug', 'info', 'warn', 'error'],
};

/** A misspelt `onClaims` would let everybody in. */
export function checkHooks(hooks: Hooks): Hooks {
  for (const [name, hook] of Object.entries(hooks)) {
    if (!Object.hasOwn(SHAPES, name)) {
      throw new TypeError(`There is no hook ${name}. There are ${Object.keys(SHAPES).join(', ')}.`);
    }
    if (hook === undefined) continue;
    const methods = SHAPES[name as keyof Hooks];
    if (!methods && typeof hook !== 'function') throw new TypeError(`The hook ${name} must be a function.`);
    const absent = methods?.filter((method) => typeof hook?.[method] !== 'function') ?? [];
    if (absent.length > 0) throw new TypeError(`The ${name} that was given lacks the methods ${absent.join(', ')}.`);
  }
  return hooks;
}
