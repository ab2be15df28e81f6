import type { Claims } from '../verify/claims.js';

/** Whoever showed a valid token or assertion. */
export interface Caller {
  readonly sub?: string;
  readonly roles: readonly string[];
  readonly scopes: readonly string[];
  readonly claims: Claims;
  /** Epoch milliseconds. Absent for an assertion, whose end says nothing about the caller's. */
  readonly expiresAt?: number;
}

/** By HTTP request, or by the metadata of a gRPC call: the one object that interceptor and handler share. */
export const admitted = new WeakMap<object, Caller>();

/** The caller of an HTTP request or a gRPC call. Throws if no guard has checked it. */
export function callerOf(requestOrCall: object): Caller {
  const caller = admitted.get(requestOrCall) ?? admitted.get((requestOrCall as { metadata: object }).metadata);
  if (!caller) throw new Error('This call has no caller: it is public, or it has passed no guardHttp or guardGrpc.');
  return caller;
}
