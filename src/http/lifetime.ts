import type { Refusal } from './refusal.js';

/** A session that let a call in, and on what terms. */
export interface Admission {
  readonly sessionId: string;
  readonly readsClaims: boolean;
  /** The rules that it met. What they mean is the access layer's business. */
  readonly requirements: readonly object[];
}

/** What keeps a call alive, and how it is cut short. */
export class Lifetime {
  /** The reply has ended, or the client has left. */
  closed = false;
  /** A WebSocket, an event stream or a gRPC call: it has no natural end. */
  streaming = false;
  /** The call is cut when one of these sessions ends, or at this expiry of a token. */
  readonly sessions: Admission[] = [];
  tokenExpiresAt?: number = undefined;
  interruption?: Refusal = undefined;
  private handler?: (refusal: Refusal) => void = undefined;

  /**
   * Whoever is at work on the reply hears here that the client left or the call is cut. Not a field: V8 makes a function
   * that is written straight into a field in the old generation, where it keeps the finished request alive.
   */
  onInterrupt(handler: ((refusal: Refusal) => void) | undefined): void {
    this.handler = handler;
  }

  /** A host app may pass a request through several guards, and each one's caller counts. */
  dependOn(session: Admission | undefined, tokenExpiresAt: number | undefined): void {
    if (session) this.sessions.push(session);
    if (tokenExpiresAt) this.tokenExpiresAt = Math.min(tokenExpiresAt, this.tokenExpiresAt ?? Infinity);
  }

  interrupt(refusal: Refusal): void {
    if (this.interruption) return;
    this.interruption = refusal;
    this.handler?.(refusal);
  }
}
