import type { Refusal } from './refusal.js';

/** What keeps a call alive, and how it is cut short. */
export class Lifetime {
  /** The reply has ended, or the client has left. */
  closed = false;
  /** A WebSocket, an event stream or a gRPC call: it has no natural end. */
  streaming = false;
  /** The call is cut when one of these sessions ends, or at this expiry of a token. */
  readonly sessionIds: string[] = [];
  tokenExpiresAt?: number = undefined;
  interruption?: Refusal = undefined;
  /** Set by whoever is at work on the reply; called when the client leaves or the call is cut. */
  onInterrupt?: (refusal: Refusal) => void = undefined;

  /** A host app may pass a request through several guards, and each one's caller counts. */
  dependOn(sessionId: string | undefined, tokenExpiresAt: number | undefined): void {
    if (sessionId && !this.sessionIds.includes(sessionId)) this.sessionIds.push(sessionId);
    if (tokenExpiresAt) this.tokenExpiresAt = Math.min(tokenExpiresAt, this.tokenExpiresAt ?? Infinity);
  }

  interrupt(refusal: Refusal): void {
    if (this.interruption) return;
    this.interruption = refusal;
    this.onInterrupt?.(refusal);
  }
}
