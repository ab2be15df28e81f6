// What a build folder holds that will not work behind the gateway. `check` and `dev` both show it.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { type DefaultTreeAdapterTypes, parse } from 'parse5';
import { type RouteConfig, servedFolderOf } from '../../config/resolve/resolve-route.js';
import type { SiteConfig } from '../../config/resolve/resolve-site.js';
import { SIGNED_OUT_PATH } from '../../endpoints/logout.js';
import { fallbackOf } from '../../hosting/folder.js';
import { directivesOf } from '../../hosting/security-headers.js';
import { ANGULAR_LAZY_STYLE, elementsOf } from '../../hosting/stamp-html.js';
import { type Finding, warning } from './finding.js';

interface Build {
  readonly route: RouteConfig;
  /** The path under which browsers find the folder, with a slash at its end. */
  readonly mount: string;
  /** The gateway's own pages under that path, which is as far as a service worker of this build reaches. */
  readonly ownPages: readonly string[];
  /** The sources that the route's policy holds scripts to. */
  readonly scriptSources?: string;
  /** The files at the top and one folder down. */
  readonly names: readonly string[];
  /** Those of index.html. */
  readonly elements: readonly DefaultTreeAdapterTypes.Element[];
  has(name: string): boolean;
  read(name: string): string;
}

type Flaw = readonly [text: string, cure: string];

const LARGEST_READ = 4 * 2 ** 20;
const REGEXP_LITERAL = String.raw`/((?:\\.|\[(?:\\.|[^\]\\\n])*\]|[^/\\[\n])+)/([a-z]*)`;

/** A file that cannot be read, or a pattern that does not compile, is no reason to stop. */
function attempt<Value>(action: () => Value): Value | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

const attributeOf = ({ attrs }: DefaultTreeAdapterTypes.Element, wanted: string): string | undefined =>
  attrs.find(({ name }) => name === wanted)?.value;

function missingPage({ route, has }: Build): Flaw | undefined {
  const fallback = route.fallback && fallbackOf(route);
  if (fallback && !has(fallback))
    return [`has no ${fallback}, so visits to other pages get 404.`, "Build the app, or correct the route's fallback."];
  if (has('index.html') || (fallback && fallback !== '404.html')) return undefined;
  return [
    'has no index.html, so page visits get 404.',
    'Build the app, or point app at the folder that holds index.html.',
  ];
}

function unusedErrorPage({ route, has }: Build): Flaw | undefined {
  if (route.fallback || !has('404.html')) return undefined;
  return [
    'has a 404.html, but a page that does not exist gets index.html.',
    'For a static export set fallback: 404.html on the route. For a single-page app set fallback: index.html.',
  ];
}

/** Only a file that the folder holds counts: another route may serve any other. */
function wrongBase({ mount, elements, has }: Build): Flaw | undefined {
  const page = `http://build.invalid${mount}`;
  const [baseHref = ''] = elements.flatMap((one) => (one.tagName === 'base' && attributeOf(one, 'href')) || []);
  const base = URL.parse(baseHref, page)?.href;
  for (const element of elements.filter(({ tagName }) => tagName === 'script' || tagName === 'link')) {
    const url = URL.parse(attributeOf(element, 'src') ?? attributeOf(element, 'href') ?? '', base);
    if (url?.hostname !== 'build.invalid' || !/\.(m?js|css)$/.test(url.pathname)) continue;
    const path = attempt(() => decodeURI(url.pathname)) ?? '';
    if (path.startsWith(mount) && has(path.slice(mount.length))) continue;
    const tails = path.split('/').map((_, index, segments) => segments.slice(index + 1).join('/'));
    const name = tails.find(has);
    if (name && !path.includes('/bff/'))
      return [
        `was built for the base path ${path.slice(0, -name.length)}, so its page asks for ${path}, which is not there.`,
        `Build it for ${mount}: base in Vite, baseHref in Angular, basePath in Next.js.`,
      ];
  }
  return undefined;
}

/** Workbox's `allowlist: [/a/, /b/]` or `denylist`. */
function listIn(script: string, name: string): RegExp[] | undefined {
  const list = new RegExp(String.raw`\b${name}"?:\s*\[((?:\s*${REGEXP_LITERAL}\s*,?)*)\s*\]`).exec(script)?.[1];
  if (list === undefined) return undefined;
  return [...list.matchAll(new RegExp(REGEXP_LITERAL, 'g'))].flatMap(
    ([, source = '', flags]) => attempt(() => new RegExp(source, flags)) ?? [],
  );
}

function swallowing(worker: string, pages: readonly string[], cure: string): Flaw | undefined {
  if (pages.length === 0) return undefined;
  return [`has a service worker, ${worker}, that answers ${pages.join(', ')} from its cache.`, cure];
}

function workboxWorker({ names, ownPages, read }: Build): Flaw | undefined {
  // A worker's scope is its own folder. Workbox's library lies beside it, or is bundled into it.
  for (const name of names.filter((one) => /^(?!workbox-)[^/]+\.m?js$/.test(one))) {
    const script = read(name);
    if (!/NavigationRoute\(|\ballowlist:\s*\w+\s*=\s*\[/.test(script)) continue;
    const [allowed = [/./], denied = []] = [listIn(script, 'allowlist'), listIn(script, 'denylist')];
    const matches = (list: RegExp[], page: string) => list.some((pattern) => page.search(pattern) >= 0);
    const pages = ownPages.filter((page) => matches(allowed, page) && !matches(denied, page));
    const cure = "Add these paths to Workbox's navigateFallbackDenylist; in vite-plugin-pwa that is under workbox.";
    if (pages.length > 0) return swallowing(name, pages, cure);
  }
  return undefined;
}

function angularWorker({ ownPages, read }: Build): Flaw | undefined {
  const pages = attempt(() => {
    const rules: { positive: boolean; regex: string }[] = JSON.parse(read('ngsw.json')).navigationUrls;
    const matching = (page: string) => rules.filter(({ regex }) => new RegExp(regex).test(page));
    return ownPages.filter((page) => matching(page).length > 0 && matching(page).every(({ positive }) => positive));
  });
  const cure = 'Exclude these paths under navigationUrls in ngsw-config.json, as in "!/bff/**".';
  return swallowing('ngsw.json', pages ?? [], cure);
}

function hashedPage({ scriptSources, read }: Build): Flaw | undefined {
  const manifest = Object.entries({
    'ngsw.json': /\/index\.html":\s*"[\da-f]{40}"/,
    'service-worker-assets.js': /"url":\s*"index\.html"/,
  }).find(([name, pattern]) => pattern.test(read(name)));
  if (!manifest || !scriptSources?.includes('{nonce}')) return undefined;
  return [
    `lists the hash of index.html in ${manifest[0]}, which a page with a nonce never matches.`,
    "Leave index.html out of the service worker's manifest, or set csp: baseline on the route.",
  ];
}

function inlineHandler({ scriptSources, elements }: Build): Flaw | undefined {
  const found = elements
    .flatMap(({ attrs }) => attrs)
    .find(({ name, value }) =>
      name.startsWith('on') ? !ANGULAR_LAZY_STYLE.test(value) : name === 'href' && /^\s*javascript:/i.test(value),
    );
  if (!found || !scriptSources?.includes('{nonce}') || scriptSources.includes("'unsafe-hashes'")) return undefined;
  return [
    `has a script in an ${found.name} attribute of index.html, which the Content Security Policy blocks.`,
    'Move it into a script element, or set csp: baseline on the route.',
  ];
}

function webAssembly({ scriptSources, names }: Build): Flaw | undefined {
  const name = names.find((one) => one.endsWith('.wasm'));
  if (!name || !scriptSources || scriptSources.includes('unsafe-eval')) return undefined;
  return [`holds ${name}, which the Content Security Policy blocks.`, 'Set cspAllowWasm: true on the route.'];
}

const REVIEWS = [
  missingPage,
  unusedErrorPage,
  wrongBase,
  workboxWorker,
  angularWorker,
  hashedPage,
  inlineHandler,
  webAssembly,
];

function openBuild(folder: string, route: RouteConfig, site: SiteConfig, basePath: string): Build {
  const statsOf = (name: string) => attempt(() => statSync(join(folder, name)));
  const list = (name: string) => attempt(() => readdirSync(join(folder, name))) ?? [];
  const has = (name: string) => Boolean(statsOf(name)?.isFile());
  const read = (name: string) =>
    attempt(() =>
      has(name) && Number(statsOf(name)?.size) <= LARGEST_READ ? readFileSync(join(folder, name), 'utf8') : '',
    ) ?? '';
  const mount = `${basePath}${route.path}/`.replace(/\/+/g, '/');
  const ownPages = ['/bff/login', '/bff/logout', ...site.providers.map((one) => one.callbackPath), SIGNED_OUT_PATH];
  const directives = route.cspReportOnly ? {} : directivesOf(route);
  return {
    route,
    mount,
    ownPages: ownPages.map((path) => basePath.replace(/\/$/, '') + path).filter((path) => path.startsWith(mount)),
    scriptSources: directives['script-src'] ?? directives['default-src'],
    names: list('.').flatMap((name) => [name, ...list(name).map((inner) => `${name}/${inner}`)]),
    elements: [...elementsOf(parse(read('index.html')))],
    has,
    read,
  };
}

export function reviewFolders(site: SiteConfig): Finding[] {
  const basePath = new URL(site.publicUrl).pathname;
  return site.routes.flatMap((route) => {
    const folder = servedFolderOf(route, basePath);
    if (!folder) return [];
    const build = openBuild(folder, route, site, basePath);
    return REVIEWS.map((review) => review(build))
      .filter((flaw) => flaw !== undefined)
      .map(([text, cure]) => warning(`The route ${route.path} serves ${folder}, which ${text}`, cure));
  });
}
