import { constants, createBrotliCompress, createGzip } from 'node:zlib';
import type { Exchange } from '../http/exchange.js';
import { type HeaderList, headerIn, headersIn, withoutHeaders } from '../http/header-list.js';
import { encodingsFor, isCompressible, SMALLEST_COMPRESSED } from './encodings.js';

/** Each chunk is flushed, so that a page which is sent in parts still shows in parts. */
const ENCODERS = {
  br: () =>
    createBrotliCompress({
      flush: constants.BROTLI_OPERATION_FLUSH,
      params: { [constants.BROTLI_PARAM_QUALITY]: 4, [constants.BROTLI_PARAM_LGWIN]: 18 },
    }),
  gzip: () => createGzip({ flush: constants.Z_SYNC_FLUSH, level: 5 }),
};

/** Compresses an upstream's reply on its way, where that is worth it and allowed. Gives the headers to send. */
export function compressReply(exchange: Exchange, status: number, headers: HeaderList): HeaderList {
  const isCandidate =
    status >= 200 &&
    ![204, 206, 304].includes(status) &&
    isCompressible(headerIn(headers, 'content-type') ?? '') &&
    headerIn(headers, 'content-encoding') === undefined &&
    !(Number(headerIn(headers, 'content-length')) < SMALLEST_COMPRESSED) &&
    !/no-transform/i.test(headersIn(headers, 'cache-control'));
  if (!isCandidate) return headers;
  headers.push('vary', 'Accept-Encoding');
  const [encoding] = exchange.method === 'HEAD' ? [] : encodingsFor(exchange);
  if (!encoding) return headers;
  exchange.reply.encodeWith(ENCODERS[encoding]());
  // Whatever describes the plain bytes no longer holds.
  const etag = headerIn(headers, 'etag');
  const kept = withoutHeaders(headers, (name) =>
    /^(content-(length|md5|digest)|repr-digest|accept-ranges|etag)$/.test(name),
  );
  return [...kept, 'content-encoding', encoding, ...(etag ? ['etag', etag.startsWith('W/') ? etag : `W/${etag}`] : [])];
}
