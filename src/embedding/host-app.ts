import type { NodeRequest } from '../http/exchange.js';
import type { NodeResponse } from '../http/reply.js';

/** Node's request, which Express extends, or Fastify's wrapper of it. */
export type HostRequest = NodeRequest | { readonly raw: NodeRequest };
export type HostResponse = NodeResponse | { readonly raw: NodeResponse; hijack?(): unknown };

export const requestOf = (request: HostRequest): NodeRequest => ('rawHeaders' in request ? request : request.raw);

export const responseOf = (response: HostResponse): NodeResponse => ('setHeader' in response ? response : response.raw);

/** For a reply that the gateway writes. Fastify must be told to keep out of it. */
export function takeOver(response: HostResponse): NodeResponse {
  if (!('setHeader' in response)) response.hijack?.();
  return responseOf(response);
}
