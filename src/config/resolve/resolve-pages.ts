import { existsSync } from 'node:fs';
import { readHttpUrl } from '../schema/scalars.js';
import type { Settings } from '../schema/schema.js';
import type { Scope } from './scope.js';

export type Asset = { readonly file: string } | { readonly url: string };

export interface PagesConfig {
  readonly name?: string;
  readonly logo?: Asset;
  readonly stylesheet?: Asset;
}

/** A text such as /logo.svg is a file if there is one, and else a path on the site. */
function resolveAsset(key: string, given: string | undefined, scope: Scope): Asset | undefined {
  if (given === undefined) return undefined;
  const isUrl = readHttpUrl(given) || (/^\/[\w.~-][\w./~-]*$/.test(given) && !existsSync(given));
  return isUrl ? { url: given } : { file: scope.existing(key, given, 'file') };
}

export const resolvePages = (
  { name, logo, stylesheet }: NonNullable<Settings['pages']>,
  scope: Scope,
): PagesConfig => ({
  name,
  logo: resolveAsset('logo', logo, scope),
  stylesheet: resolveAsset('stylesheet', stylesheet, scope),
});
