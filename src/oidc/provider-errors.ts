import type { JsonObject } from '../http/json.js';
import { Refusal } from '../http/refusal.js';

/** An endpoint's query may hold an API key. */
const withoutQuery = (reason: string): string => reason.replace(/^(https?:[^\s?]*)\?\S*(?=: )/, '$1');

/** The provider gave no usable answer. This says nothing about the user. */
export const providerUnavailable = (reason: string): Refusal =>
  new Refusal('provider_unavailable', 'The identity provider cannot be reached just now. Try again shortly.', {
    reason: withoutQuery(reason),
  });

/** The provider answered with something that cannot be used, and asking again will not help. */
export const providerFault = (reason: string): Refusal =>
  new Refusal('token_unavailable', "The identity provider's answer cannot be used. The gateway's log has the cause.", {
    reason,
  });

/** Discovery contradicts the config. It is tried again, as in an outage, since either side may be mended. */
export const providerMismatch = (reason: string): Refusal =>
  new Refusal(
    'provider_unavailable',
    "The identity provider's settings do not match the gateway's. The gateway's log has the cause.",
    { reason },
  );

/** With these errors the provider wants to see the user again. */
export const NEEDS_THE_USER = ['interaction_required', 'login_required'];

/** The provider answered, and the answer is no. */
export class ProviderRefusal extends Refusal {
  constructor(
    /** The OAuth error code. */
    readonly error: string,
    reason: string,
    /** A claims challenge: what a new sign-in must ask for. */
    readonly challenge?: JsonObject,
    /** The provider refuses the user's grant, as opposed to our client or the form of our request. */
    readonly isAboutGrant = false,
  ) {
    super('token_unavailable', `The identity provider refused the gateway's request (${error}).`, { reason });
  }
}
