import type {} from '../http/refusal.js';

/** A stronger or more recent sign-in, in the terms of an authorization request (RFC 9470). */
export interface StepUpRequest {
  readonly acrValues?: readonly string[];
  readonly maxAge?: number;
  readonly claims?: Readonly<Record<string, unknown>>;
}

/** IdentityServer takes routing hints in `acr_values`, and never reports them back. */
export const ROUTING_HINT = /^(idp|tenant):/;

declare module '../http/refusal.js' {
  interface RefusalExtras {
    /** With `step_up_required`: what the next sign-in must ask for. */
    readonly demand?: StepUpRequest;
  }
}
