import { posix } from 'node:path';
import { unescape as decodeLeniently } from 'node:querystring';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { parseConfig } from '../../src/config/parse-config.js';
import { RouteTable } from '../../src/gateway/route-table.js';
import { parseTarget } from '../../src/http/parse-target.js';
import { PublicUrl } from '../../src/http/public-url.js';
import { Refusal } from '../../src/http/refusal.js';
import { PathMap } from '../../src/proxy/paths.js';

// The oracle: steps that real servers take, written apart from the gateway's own reading.
const STEPS = {
  decode: (path) => decodeLeniently(path),
  decodeUnicode: (path) => unescape(path),
  decodeOverlong: (path) => path.replace(/(%c0|\xc0)(%ae|\xae)/gi, '.').replace(/(%c0|\xc0)(%af|\xaf)/gi, '/'),
  readBytesAsUtf8: (path) => path.replace(/[\x80-\xff]/g, escape),
  dropParameters: (path) => path.replace(/;[^/]*/g, ''),
  turnBackslashes: (path) => path.replaceAll('\\', '/'),
  mergeSlashes: (path) => path.replace(/\/+/g, '/'),
  resolveDots: (path) => posix.normalize(path),
  parseAsUrl: (path) => URL.parse(path, 'http://upstream')?.pathname ?? path,
  foldCase: (path) => path.toUpperCase().toLowerCase(),
  foldWidth: (path) => path.normalize('NFKC'),
  trimSegments: (path) => path.replace(/[^/]+/g, (segment) => segment.trim()),
  trimLikeWindows: (path) => path.replace(/([^/. ])[. ]+(?=\/|$)/g, '$1').replace(/\/\.\. +(?=\/|$)/g, '/..'),
  endAtZero: (path) => path.split('\0')[0],
};

const SERVERS = {
  literal: '',
  Express: 'foldCase',
  'WHATWG URL': 'parseAsUrl',
  Go: 'decode resolveDots',
  nginx: 'readBytesAsUtf8 decode mergeSlashes resolveDots',
  'nginx before a URL parser': 'decode mergeSlashes resolveDots parseAsUrl decode',
  Tomcat: 'dropParameters decode turnBackslashes mergeSlashes resolveDots',
  'Tomcat behind a decoding proxy': 'decode resolveDots dropParameters decode resolveDots',
  Spring: 'dropParameters decode trimSegments mergeSlashes',
  IIS: 'decodeOverlong decodeUnicode decode turnBackslashes trimLikeWindows resolveDots foldCase',
  'a Unicode file system': 'readBytesAsUtf8 decode foldWidth foldCase resolveDots',
  'a C library': 'decode decode endAtZero resolveDots',
};
const readAs = (steps: string, path: string) =>
  (steps.match(/\w+/g) ?? []).reduce((text, step) => STEPS[step](text), path);

const isUnder = (path, prefix) => `${path}/`.startsWith(`${prefix}/`);
const PREFIXES = ['/api/admin/open', '/api/admin', '/api', '/keys', ''];

const WORDS = ['api', 'admin', 'open', 'keys', 'v1', 'x', '.', '..', ''];
const hex = (letter) => letter.charCodeAt(0).toString(16);
const wide = (letter) => String.fromCharCode(letter.charCodeAt(0) + 0xfee0);
const RESPELLINGS = [
  (letter) => letter.toUpperCase(),
  (letter) => `%${hex(letter)}`,
  (letter) => `%25${hex(letter)}`,
  (letter) => `%u00${hex(letter)}`,
  (letter) => encodeURI(wide(letter)),
  (letter) => Buffer.from(wide(letter)).toString('latin1'),
  (letter) => encodeURI(wide(letter)).replace('%EF', '\xef'),
  (letter) => ({ '.': '%c0%ae', i: '%C4%B1', k: '%E2%84%AA', s: '%C5%BF' })[letter] ?? letter,
  (letter) => ({ '.': '\xc0\xae' })[letter] ?? letter,
  (letter) => `${letter}%09`,
];
const mostly = (usual, ...odd) => fc.oneof({ weight: 4, arbitrary: fc.constant(usual) }, fc.constantFrom(...odd));
const segment = fc
  .tuple(
    mostly('/', '//', '\\', '%2f', '%5C', '%252F', '%c0%af', '%ef%bc%8f', '/;/', '/%20'),
    fc.constantFrom(...WORDS),
    mostly((letter) => letter, ...RESPELLINGS),
    mostly('', ';', ';a=b', '%3b', '.', '%20', '%00', '%3f', '%23', '%0a', '%', '%c2%a0'),
  )
  .map(([slash, word, respell, tail]) => slash + [...word].map(respell).join('') + tail);
const targets = fc
  .tuple(fc.constantFrom(...PREFIXES), fc.array(segment, { minLength: 1, maxLength: 3 }))
  .map(([start, segments]) => start + segments.join(''));

function tableOf(routes) {
  const providers = { main: { issuer: 'https://id.test', clientId: 'a', clientSecret: 'b' } };
  const config = parseConfig({ publicUrl: 'https://shop.test', providers, routes });
  return new RouteTable(config, new PublicUrl('https://shop.test'), (route) => ({
    config: route,
    paths: new PathMap(route, '', route.upstreams[0]),
  }));
}

/** Undefined if the gateway refuses the target. */
function forwarded(table, target: string) {
  try {
    const { path, query } = parseTarget(target);
    const { route } = table.find({ method: 'GET', askedHost: 'shop.test', path });
    return route && { route, sent: route.paths.toUpstream(path), query };
  } catch (error) {
    if (error instanceof Refusal && error.status === 400) return undefined;
    throw error;
  }
}

it.each([
  ['keeps the public paths', PREFIXES, (prefix) => prefix],
  ['serves them under /v1', PREFIXES, (prefix) => `/v1${prefix}`],
  ['serves /api at its root', PREFIXES.slice(0, 3), (prefix) => prefix.slice('/api'.length)],
])(
  'no model of a server that %s reads a forwarded path as another route or outside the base',
  (_name, prefixes, baseOf) => {
    const table = tableOf(prefixes.map((prefix) => ({ path: prefix || '/', api: `http://upstream${baseOf(prefix)}` })));
    const counts = { passed: 0, refused: 0 };
    const property = fc.property(targets, (target) => {
      const { route, sent } = forwarded(table, target) ?? {};
      counts[route ? 'passed' : 'refused']++;
      if (!route) return;
      const prefix = route.config.path.replace(/^\/$/, '');
      expect(sent).toBe(baseOf(prefix) + target.slice(prefix.length) || '/');
      for (const [server, steps] of Object.entries(SERVERS)) {
        const read = readAs(steps, sent);
        if (prefixes.find((one) => isUnder(read, baseOf(one))) !== prefix)
          throw new Error(`${server} reads ${sent} as ${read}`);
      }
    });
    fc.assert(property, { seed: 2, numRuns: 5000 });
    // Refusing everything would pass too.
    expect(Math.min(counts.passed, counts.refused)).toBeGreaterThan(500);
  },
);

it('splits any target into the same bytes, or refuses it with 400', () => {
  const table = tableOf([{ path: '/', api: 'http://upstream' }]);
  const text = fc.oneof(fc.string({ unit: 'binary' }), fc.string({ unit: fc.constantFrom(...'/?#%.;\\a2ef \0\xff') }));
  const property = fc.property(text, (rest) => {
    const call = forwarded(table, `/${rest}`);
    if (call) expect([call.sent + call.query, /[\0- #\x7f]/.test(rest)]).toEqual([`/${rest}`, false]);
  });
  fc.assert(property, { seed: 3, numRuns: 3000 });
});
