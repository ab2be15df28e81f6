import type { Exchange } from '../http/exchange.js';

export type Encoding = 'br' | 'gzip';

/** Below this, the saving is less than a packet. */
export const SMALLEST_COMPRESSED = 1024;

const COMPRESSIBLE =
  /^(text\/(?!event-stream)|image\/(svg\+xml|x-icon|vnd\.microsoft\.icon|bmp)|font\/[ot]tf|application\/([\w.-]+\+)?(json|xml|javascript|wasm)(;|$))/i;

export const isCompressible = (type: string): boolean => COMPRESSIBLE.test(type);

const ACCEPTED = {
  br: /(?:^|,)\s*br\s*(?:,|$|;(?!\s*q\s*=\s*0(?:\.0*)?\s*(?:,|$)))/i,
  gzip: /(?:^|,)\s*gzip\s*(?:,|$|;(?!\s*q\s*=\s*0(?:\.0*)?\s*(?:,|$)))/i,
};

/** The encodings that the client accepts, the better one first. None for a range, which counts unencoded bytes. */
export function encodingsFor(exchange: Exchange): Encoding[] {
  const accepted = exchange.headers.range ? '' : (exchange.header('accept-encoding') ?? '');
  return (['br', 'gzip'] as const).filter((name) => ACCEPTED[name].test(accepted));
}
