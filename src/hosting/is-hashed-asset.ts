const HEX_HASH = /[.-](?=[a-f]*\d)(?=\d*[a-f])[\da-f]{8,}(\.\w+)+$/;
/** Vite's and Angular's eight characters, told from a word by a capital after the first place and more besides. */
const SHORT_HASH = /-(?=[\w-]{8}\.)(?=[\w-]+[A-Z])(?=[\w-]*(\d|[A-Z][\w-]*[A-Z][\w-]*[A-Z]))[\w-]{8}\.\w+$/;

/** Errs towards "no": a file that is wrongly cached for a year cannot be taken back. */
export function isHashedAsset(path: string): boolean {
  if (/\.html?$/.test(path)) return false;
  const isBundled = /(^|\/)assets\/|\.(m?js|css)$/.test(path);
  return (
    /(^|\/)(_next\/static|_app\/immutable)\//.test(path) || HEX_HASH.test(path) || (isBundled && SHORT_HASH.test(path))
  );
}
