const onFetch = (answer: string) => `addEventListener('fetch', (event) => {
  const { request } = event;
  if (request.mode === 'navigate') event.respondWith(${answer});
});`;

const PRELOAD = "addEventListener('activate', (event) => event.waitUntil(registration.navigationPreload.enable()));";

/** The scripts of workers that cache nothing, by what they do with a visit. */
export const WORKERS = {
  passes: onFetch('fetch(request)'),
  'adds a header to': onFetch("fetch(request, { headers: [...request.headers, ['x-app', '1']] })"),
  rebuilds: onFetch("fetch(request.url, { method: request.method, headers: request.headers, redirect: 'manual' })"),
  repeats: onFetch('fetch(request.clone()).then(() => fetch(request))'),
  races: onFetch('Promise.race([fetch(request.clone()), fetch(request)])'),
  'preloads and fetches': PRELOAD + onFetch('fetch(request)'),
};

/** Runs in a page. The worker controls the visits after this one. */
export async function registerWorker(url: string) {
  await navigator.serviceWorker.register(url);
  const { active } = await navigator.serviceWorker.ready;
  if (active.state !== 'activated') await new Promise((resolve) => active.addEventListener('statechange', resolve));
}
