import type { Client, ClientOptions, LoginOptions, State, User } from './types.js';

export type * from './types.js';

// This file is served as it is compiled: it imports no code, and its comments count towards its 3.5 KB.

type Entries = readonly { readonly type: string; readonly value: string }[];
type Query = Readonly<Record<string, unknown>>;

const SERVED_FROM = /^http.*(?=\/bff\/client\.js)/.exec(import.meta.url)?.[0];
const NAME = 'coatcheck';
const LOOP_WINDOW = 30_000;
const TIMEOUT = 10_000;
const RETRY = 3000;

const valuesOf = (entries: Entries, ...types: string[]): string[] =>
  entries.filter(({ type }) => types.includes(type)).map(({ value }) => value);

function toUser(entries: Entries): User {
  const first = (type: string) => valuesOf(entries, type)[0];
  const types = new Set(entries.map(({ type }) => type).filter((type) => !type.startsWith('bff:')));
  const claims = [...types].map((type) => {
    const values = valuesOf(entries, type);
    return [type, values.length > 1 ? values : values[0]];
  });
  return {
    sub: first('sub') as string,
    name: first('name'),
    email: first('email'),
    roles: [...new Set(valuesOf(entries, 'role', 'roles'))],
    provider: first('bff:provider'),
    claims: Object.fromEntries(claims),
  };
}

let leftAt = 0;

// A service worker has answered one of the gateway's URLs with the app. The router may have moved on since.
const opened = globalThis.navigator?.serviceWorker?.controller && performance.getEntriesByType('navigation')[0]?.name;
const OWN_PAGE = /^[^?#]*\/(bff\/((silent-)?login|logout|handover)|sign(in|out-callback)-oidc[\w-]*)([?#]|$)/;
let swallowed = opened && OWN_PAGE.test(opened) ? new URL(opened) : undefined;

// Goes unless this tab has just been there. A click is never a loop.
function travel(url: URL): boolean {
  const now = Date.now();
  const query = new URLSearchParams(url.search);
  query.delete('returnUrl');
  const trip = `${url.pathname}?${query}`;
  let isNew = false;
  try {
    const trips = JSON.parse(sessionStorage.getItem(NAME) ?? '{}');
    if (now - Math.max(leftAt, trips[trip] ?? 0) > LOOP_WINDOW) {
      sessionStorage.setItem(NAME, JSON.stringify({ ...trips, [trip]: now }));
      isNew = true;
    }
  } catch {}
  if (!isNew && !navigator.userActivation?.isActive) return false;
  leftAt = now;
  location.assign(url);
  return true;
}

if (swallowed)
  console.error(
    `Coatcheck: a service worker answered ${swallowed.pathname}. Add /bff/, /signin-oidc and /signout-callback-oidc to its navigateFallbackDenylist.`,
  );

export function createClient(options: ClientOptions = {}): Client {
  const { baseUrl = SERVED_FROM ?? '', provider, pollInterval = 30_000, initialUser } = options;
  const listeners = new Set<() => void>();
  let state: State = initialUser
    ? { status: 'signed-in', user: { roles: [], claims: {}, ...initialUser } }
    : { status: initialUser === null ? 'signed-out' : 'loading' };
  let sid: string | null | undefined;
  let latest: Promise<State>;
  let timer: number | undefined;
  let channel: BroadcastChannel | undefined;

  function urlOf(path: string, query: Query = {}): URL {
    const url = new URL(baseUrl.replace(/\/?$/, path), globalThis.location?.origin);
    for (const [name, value] of Object.entries({ ...query, provider: query.provider ?? provider })) {
      if (value != null) url.searchParams.set(name, String(value));
    }
    return url;
  }
  const loginUrl = (query?: LoginOptions) =>
    urlOf('/bff/login', { ...query, returnUrl: new URL(query?.returnUrl ?? location.href, location.href) });
  const tellTabs = () => (channel ?? new BroadcastChannel(NAME)).postMessage(0);

  async function ask(slide: boolean): Promise<[State, typeof sid?]> {
    try {
      const response = await fetch(urlOf('/bff/user', { slide }), {
        headers: { 'x-csrf': '1' },
        credentials: 'include',
        signal: AbortSignal.timeout(TIMEOUT),
      });
      if (response.status === 401) return [{ status: 'signed-out' }];
      const entries = await response.json().catch(() => {});
      if (!response.ok || !Array.isArray(entries)) {
        throw new Error(`${response.url} answered ${response.status}: ${entries?.detail ?? 'not a user'}`);
      }
      const found = toUser(entries);
      const user = state.user && JSON.stringify(found) === JSON.stringify(state.user) ? state.user : found;
      const end = Date.now() + Number(valuesOf(entries, 'bff:session_expires_in')) * 1000;
      const expiresAt = Math.abs(end - (state.expiresAt ?? 0)) < 2000 ? state.expiresAt : end;
      const logoutUrl = new URL(String(valuesOf(entries, 'bff:logout_url')), response.url);
      return [{ status: 'signed-in', user, expiresAt }, logoutUrl.searchParams.get('sid')];
    } catch (error) {
      return [{ ...state, error: error as Error }, sid];
    }
  }

  function update(slide = false, tell = true): Promise<State> {
    const mine: Promise<State> = ask(slide).then(([next, nextSid]) => {
      if (mine !== latest) return latest;
      sid = nextSid;
      // The sid shows that the link was not another site's.
      if (swallowed?.pathname.endsWith('/bff/logout') && sid === swallowed.searchParams.get('sid')) {
        const ending = fetch(swallowed, { redirect: 'manual' });
        swallowed = undefined;
        return ending.then(check, check);
      }
      clearTimeout(timer);
      const wait = next.error ? RETRY : Math.max((next.expiresAt ?? Infinity) - Date.now(), 0) + 1000;
      if (channel) timer = setTimeout(check, Math.min(wait, pollInterval, 2e9));
      if ((['status', 'user', 'expiresAt', 'error'] as const).some((key) => next[key] !== state[key])) {
        state = next;
        if (tell && !next.error && globalThis.document) tellTabs();
        for (const listener of listeners) queueMicrotask(listener);
      }
      return state;
    });
    latest = mine;
    return mine;
  }
  const check = () => update();
  const wake = () => document.hidden || check();

  function watch(on: boolean): void {
    clearTimeout(timer);
    channel?.close();
    channel = on ? new BroadcastChannel(NAME) : undefined;
    channel?.addEventListener('message', () => update(false, false));
    for (const type of ['visibilitychange', 'focus', 'online'])
      (on ? addEventListener : removeEventListener)(type, wake);
    if (on) check();
  }

  return {
    initialState: state,
    getState: () => state,
    subscribe(listener) {
      const call = () => listeners.has(call) && listener(state);
      listeners.add(call);
      if (!channel && globalThis.document) watch(true);
      call();
      return () => {
        if (listeners.delete(call) && channel && !listeners.size) watch(false);
      };
    },
    check,
    keepAlive: () => update(true),
    login: (query) => location.assign(loginUrl({ ...query })),
    autoLogin: (query) => travel(loginUrl(query)),

    logout({ returnUrl } = {}) {
      const home = urlOf('/');
      // By then the session has ended, wherever this tab lands.
      addEventListener('pagehide', tellTabs, { once: true });
      returnUrl ??= home.origin === location.origin ? home.pathname : '/';
      const target = new URL(returnUrl, location.href);
      const leave = () => location.assign(urlOf('/bff/logout', { sid, returnUrl: target }));
      if (opened && !sid) check().then(leave);
      else leave();
      sessionStorage.removeItem(NAME);
    },

    async silentLogin({ timeout = TIMEOUT, provider } = {}) {
      const url = urlOf('/bff/silent-login', { provider });
      const frame = Object.assign(document.createElement('iframe'), { src: url.href, hidden: true });
      const signal = AbortSignal.timeout(timeout);
      const isLoggedIn = await new Promise<boolean>((resolve) => {
        signal.onabort = () => resolve(false);
        const hear = ({ origin, source, data }: MessageEvent) => {
          if (origin === url.origin && source === frame.contentWindow && data?.source === 'bff-silent-login')
            resolve(data.isLoggedIn === true);
        };
        addEventListener('message', hear, { signal });
        document.documentElement.append(frame);
      });
      frame.remove();
      await check();
      return isLoggedIn;
    },

    async fetch(input, init) {
      const gateway = urlOf('/bff/login');
      const isOurs = new Request(input instanceof Request ? input.url : input).url.startsWith(`${gateway.origin}/`);
      if (!isOurs) return fetch(input, init);
      const credentials = init?.credentials ?? ((input as Request).credentials === 'omit' ? 'omit' : 'include');
      const request = new Request(input, { ...init, credentials });
      request.headers.set('x-csrf', '1');
      const response = await fetch(request);
      if (response.status !== 401) return response;
      try {
        const { code, loginUrl } = await response.clone().json();
        const url = new URL(loginUrl, gateway);
        url.searchParams.set('returnUrl', location.href);
        // An API can write this body too, and must not choose where the page goes.
        const isLogin = url.href.startsWith(`${gateway.origin}${gateway.pathname}?`);
        if (code === 'step_up_required' && isLogin && travel(url)) return response;
      } catch {}
      check();
      return response;
    },
  };
}
