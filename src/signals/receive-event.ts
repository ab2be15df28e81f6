import { asText } from '../http/json.js';
import { digest } from '../http/secrets.js';
import { providerUnavailable } from '../oidc/provider-errors.js';
import { Lease, leaseKeyOf } from '../sessions/lease.js';
import { endSessions } from '../sessions/search-sessions.js';
import type { Session } from '../sessions/session.js';
import type { Sessions } from '../sessions/sessions.js';
import type { Site } from '../sites/site.js';
import { canRenewClaims, withClaimsDue } from '../tokens/freshness.js';
import { actionOf, SESSION_REVOKED, VERIFICATION } from './event-types.js';
import { findSubject } from './find-subject.js';
import { readSubject } from './read-subject.js';
import { verificationKeyOf } from './stream.js';
import type { Transmitter } from './transmitter.js';
import { type SecurityEvent, verifyEvent } from './verify-event.js';

interface Result {
  readonly outcome: 'ended' | 'claims_due' | 'verified' | 'ignored' | 'unreadable_subject';
  readonly sessions?: number;
}

const REMEMBERED_FOR = 60 * 60_000;
const LONGEST_FIELD = 200;

/** Under the session's lease: a refresh that is under way would save claims from before the change as new. */
async function makeClaimsDue(sessions: Sessions, { id, provider, data }: Session): Promise<void> {
  const lease = new Lease(sessions.store, leaseKeyOf(id));
  const giveUpAt = performance.now() + provider.config.timeout;
  if (!(await lease.acquire(data.endsAt, () => performance.now() < giveUpAt))) {
    throw providerUnavailable('a session that the event names is still being refreshed');
  }
  try {
    await sessions.update(id, (latest) => withClaimsDue({ provider, data: latest }));
  } finally {
    await lease.release();
  }
}

async function act({ sessions, store }: Site, transmitter: Transmitter, event: SecurityEvent): Promise<Result> {
  const { type, details, subject, at } = event;
  if (type === VERIFICATION) {
    // With no state, it is the transmitter's own idea.
    const state = asText(details.state);
    return { outcome: !state || (await store.remove(verificationKeyOf(state))) ? 'verified' : 'ignored' };
  }
  const action = actionOf(type, details);
  if (!action) return { outcome: 'ignored' };
  const selectors = readSubject(subject, type === SESSION_REVOKED ? 'session' : 'user');
  if (selectors.length === 0) return { outcome: 'unreadable_subject' };
  const found = await findSubject(sessions, transmitter, selectors, at);
  if (action === 'end') return { outcome: 'ended', sessions: await endSessions(sessions, found, 'signal') };
  const renewable = found.sessions.filter(canRenewClaims);
  await Promise.all(renewable.map((session) => makeClaimsDue(sessions, session)));
  return { outcome: 'claims_due', sessions: renewable.length };
}

/** For push and poll alike. It may be acknowledged once this resolves. Throws `InvalidEvent`, or `Refusal` in an outage. */
export async function receiveEvent(site: Site, transmitter: Transmitter, token: string): Promise<void> {
  const { store, telemetry } = site;
  const { name: provider, registration } = transmitter.provider;
  const { jti, events } = await verifyEvent(transmitter, token);
  const seenKey = `j:${digest(`signal ${registration} ${jti}`)}`;
  if (await store.get(seenKey, { fresh: true })) return;
  for (const event of events) {
    const fields = { provider, type: event.type.slice(0, LONGEST_FIELD), jti: jti.slice(0, LONGEST_FIELD) };
    telemetry.audit('signal', { ...fields, ...(await act(site, transmitter, event)) });
  }
  // Marked last, so that an event which met an outage is acted on when it comes again.
  await store.create(seenKey, { value: Buffer.of(1), expiresAt: Date.now() + REMEMBERED_FOR });
}
