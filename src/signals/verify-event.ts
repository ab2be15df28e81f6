import { asText, isJsonObject, type JsonObject } from '../http/json.js';
import { peekClaims } from '../oidc/request-tokens.js';
import { LOGOUT_EVENT } from '../oidc/verify-tokens.js';
import { CLOCK_TOLERANCE_SECONDS, type Claims, textsOf } from '../verify/claims.js';
import { InvalidToken, UntrustedSignature } from '../verify/invalid-token.js';
import type { Transmitter } from './transmitter.js';

/** A verdict on a security event token, with its error code from RFC 8935 §2.4. */
export class InvalidEvent extends Error {
  constructor(
    readonly err: 'invalid_request' | 'invalid_key' | 'invalid_issuer' | 'invalid_audience',
    verdict: string,
  ) {
    super(`The event ${verdict}.`);
  }

  toJSON(): JsonObject {
    return { err: this.err, description: this.message };
  }
}

export interface SecurityEvent {
  readonly type: string;
  readonly details: JsonObject;
  readonly subject: unknown;
  /** When it happened, in epoch milliseconds. */
  readonly at: number;
}

interface EventToken {
  readonly jti: string;
  readonly events: readonly SecurityEvent[];
}

/** As seconds this is in the year 5138, and as milliseconds in 1973. */
const LEAST_MILLISECONDS = 1e11;

/** Okta counts in milliseconds. */
const timeOf = (value: unknown): number | undefined =>
  typeof value === 'number' && value > 0 ? value * (value < LEAST_MILLISECONDS ? 1000 : 1) : undefined;

/** Those that a token claims to be from and for; at least one. Judged first, so that strangers cause no fetch of keys. */
export function addressedBy(token: string, transmitters: readonly Transmitter[]): Transmitter[] {
  const { iss, aud } = peekClaims(token);
  if (iss === undefined) throw new InvalidEvent('invalid_request', 'is not a JWT with an iss claim');
  const named = transmitters.filter((one) => one.isNamed(iss));
  if (named.length === 0) throw new InvalidEvent('invalid_issuer', 'is from another issuer than signals.issuer');
  const addressed = named.filter(({ settings }) => textsOf(aud).includes(settings.audience));
  if (addressed.length === 0) throw new InvalidEvent('invalid_audience', 'is not for signals.audience');
  return addressed;
}

/** authentik gives no explicit type. SSF forbids `sub` and `exp` in an event, and ID and access tokens have them. */
function isEvent(claims: Claims, type: unknown): boolean {
  const { events, sub, exp, nonce } = claims;
  if (!isJsonObject(events) || LOGOUT_EVENT in events) return false;
  const [, name] = /^(?:application\/)?(secevent\+jwt|jwt)$/.exec(asText(type ?? 'jwt')?.toLowerCase() ?? '') ?? [];
  return name === 'secevent+jwt' || (name === 'jwt' && [sub, exp, nonce].every((claim) => claim === undefined));
}

function rethrow(error: unknown): never {
  if (!(error instanceof InvalidToken)) throw error;
  throw new InvalidEvent(error instanceof UntrustedSignature ? 'invalid_key' : 'invalid_request', error.message);
}

/** No event is too old: it applies only to sessions that had begun by its time. */
export async function verifyEvent(transmitter: Transmitter, token: string): Promise<EventToken> {
  addressedBy(token, [transmitter]);
  const { payload, protectedHeader } = await transmitter.keys
    .verify(
      token,
      { clockTolerance: CLOCK_TOLERANCE_SECONDS },
      { fromProvider: transmitter.settings.delivery === 'poll' },
    )
    .catch(rethrow);
  const invalid = (verdict: string): InvalidEvent => new InvalidEvent('invalid_request', verdict);
  if (!isEvent(payload, protectedHeader.typ)) throw invalid('is a token of another kind');
  const [jti, issuedAt] = [asText(payload.jti), timeOf(payload.iat)];
  if (!jti || !issuedAt) throw invalid('needs the claims jti and iat');
  if (issuedAt > Date.now() + CLOCK_TOLERANCE_SECONDS * 1000) throw invalid('was issued in the future');
  const events = Object.entries(payload.events as JsonObject).map(([type, details]) => {
    if (!isJsonObject(details)) throw invalid('has a member of events that is no object');
    // A time ahead of the token's own would let a replay end sessions that are yet to begin.
    const at = Math.min(timeOf(details.event_timestamp) ?? issuedAt, issuedAt);
    // Okta, like the drafts of SSF, puts the subject inside the event.
    return { type, details, subject: payload.sub_id ?? details.subject, at };
  });
  if (events.length === 0) throw invalid('has an empty events claim');
  return { jti, events };
}
