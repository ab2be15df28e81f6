import { readFileSync, statSync } from 'node:fs';
import { extname } from 'node:path';
import type { Asset, PagesConfig } from '../config/resolve/resolve-pages.js';
import type { PageStyle } from '../http/reply.js';

const LARGEST_FILE = 256 * 1024;
const IMAGE_TYPES: Readonly<Record<string, string>> = {
  '.svg': 'image/svg+xml',
  '.png': 'image/png',
  '.jpg': 'image/jpeg',
  '.jpeg': 'image/jpeg',
  '.gif': 'image/gif',
  '.webp': 'image/webp',
  '.avif': 'image/avif',
  '.ico': 'image/x-icon',
};

/** A file goes into the page itself, since whoever sees these pages may be allowed no route. */
function urlOf(
  key: string,
  asset: Asset | undefined,
  typeOf: (file: string) => string | undefined,
): string | undefined {
  if (!asset || 'url' in asset) return asset?.url;
  const type = typeOf(asset.file);
  if (!type) throw new Error(`pages.${key}: ${asset.file} must end in one of ${Object.keys(IMAGE_TYPES).join(' ')}`);
  if (statSync(asset.file).size > LARGEST_FILE)
    throw new Error(`pages.${key}: ${asset.file} is over 256 KB; give its URL instead`);
  return `data:${type};base64,${readFileSync(asset.file, 'base64')}`;
}

export const readPageStyle = ({ name, logo, stylesheet }: PagesConfig = {}): PageStyle => ({
  name,
  logoUrl: urlOf('logo', logo, (file) => IMAGE_TYPES[extname(file).toLowerCase()]),
  stylesheetUrl: urlOf('stylesheet', stylesheet, () => 'text/css;charset=utf-8'),
});
