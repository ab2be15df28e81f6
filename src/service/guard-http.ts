import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { foldHeaders } from '../http/header-list.js';
import { RETRY_AFTER_SECONDS, type Refusal } from '../http/refusal.js';
import { admitted } from './caller.js';
import { type Rules, readRules } from './read-rules.js';
import { asRefusal, type Verifier } from './verifier.js';

/** Resolves with false if it has answered the request. As middleware, it calls `next` only for one that may pass. */
export type HttpGuard = (
  request: IncomingMessage | Http2ServerRequest,
  response: ServerResponse | Http2ServerResponse,
  next?: () => void,
) => Promise<boolean>;

// RFC 9457
function sendProblem(response: ServerResponse, { status, code, message: detail, extras }: Refusal): void {
  if (response.headersSent) return void response.destroy();
  response.writeHead(status, {
    'content-type': 'application/problem+json',
    'cache-control': 'no-store',
    ...(status === 503 && { 'retry-after': RETRY_AFTER_SECONDS }),
    ...foldHeaders([...(extras.headers ?? [])]),
  });
  response.end(JSON.stringify({ type: 'about:blank', title: STATUS_CODES[status], status, code, detail }));
}

/** Stands before a handler of node:http, node:http2 or Express. `callerOf(request)` then says who is calling. */
export function guardHttp(verifier: Verifier, rules: Rules = {}): HttpGuard {
  // Bad rules fail here, not at the first request.
  readRules(rules);
  return async (request, response, next) => {
    const incoming = {
      authorization: request.headers.authorization,
      dpop: request.headers.dpop?.toString(),
      header: (name: string) => request.headers[name]?.toString(),
      method: request.method,
      // Express cuts its mount path off `url`.
      path: (request as { originalUrl?: string }).originalUrl ?? request.url,
      certificate: () => (request.socket as Partial<TLSSocket>).getPeerCertificate?.()?.raw,
    };
    try {
      admitted.set(request, await verifier.verify(incoming, rules));
    } catch (error) {
      sendProblem(response as ServerResponse, asRefusal(error));
      return false;
    }
    next?.();
    return true;
  };
}
