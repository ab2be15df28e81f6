import { callerOfSession } from '../access/caller.js';
import { withDeadline } from '../http/deadline.js';
import type { Exchange } from '../http/exchange.js';
import type { Admission } from '../http/lifetime.js';
import type { OpenCalls } from '../http/open-calls.js';
import { isRefusal, tokenExpired, toRefusal } from '../http/refusal.js';
import { keyOf } from '../sessions/sessions.js';
import type { Site } from '../sites/site.js';
import { storeUnavailable } from '../stores/guard-store.js';
import { prefixOfSite } from '../stores/scope-store.js';
import { claimsDueAt, claimsTooOldAt } from '../tokens/freshness.js';
import { sessionEnded } from '../tokens/renewal.js';
import { checkRules } from '../verify/check-rules.js';
import type { Runtime } from './runtime.js';

// Together, these three times keep the promise that nothing outlives its session by more than a second.
const CHECK_EVERY = 250;
const CHECK_TIMEOUT = 650;
const UNCONFIRMED_FOR = 700;
/** Limits how many streams are checked anew at once, so that a reload does not flood the store. */
const READS_PER_TICK = 500;
/** Between tries to renew a stream's claims while the provider is down, and between looks for a signal's effect. */
const RENEWAL_PAUSE = 10_000;

/** An ordinary reply that is in flight as its token expires is left to finish. */
const isStream = ({ lifetime, reply, startedAt }: Exchange): boolean =>
  lifetime.streaming || (reply.isOpenEnded && performance.now() - startedAt > 1000);

/** Gives the time until which the session may be taken as good. A stream is a use too, so its claims are renewed by age. */
async function confirmSession(
  { sessionId, readsClaims, requirements }: Admission,
  site: Site | undefined,
): Promise<number> {
  const found = await site?.sessions.find(sessionId);
  if (!site || !found) throw sessionEnded();
  // A signal makes claims due by a change to the record, which only reading it again shows.
  const heedsSignals = readsClaims && found.provider.config.signals !== undefined;
  const dueAt = heedsSignals ? claimsDueAt : claimsTooOldAt;
  const session = await site.credentials.ofSessions.withCurrentClaims(found, readsClaims, dueAt);
  for (const rules of requirements) checkRules(callerOfSession(session), rules);
  const tooOldAt = claimsTooOldAt(session);
  return Math.min(session.expiresAt, tooOldAt > Date.now() && !heedsSignals ? tooOldAt : Date.now() + RENEWAL_PAUSE);
}

/** Cuts open calls whose session has ended or whose token has expired. Asking the store covers every cause on every node. */
export class CallWatcher {
  private readonly timer = setInterval(() => this.tick(), CHECK_EVERY).unref();
  private confirmedAt = performance.now();
  private checking = false;
  /** Under which config, and until when, a stream's session was last found to be good. */
  private readonly verdicts = new WeakMap<Exchange, { readonly runtime: Runtime; readonly until: number }>();

  constructor(
    private readonly calls: OpenCalls,
    private readonly current: () => Runtime,
  ) {}

  stop(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    const now = Date.now();
    const watched: Exchange[] = [];
    const clock = performance.now();
    for (const call of this.calls.list()) {
      call.reply.cutIfUnread(clock);
      if (call.lifetime.sessions.length > 0) watched.push(call);
      if ((call.lifetime.tokenExpiresAt ?? Infinity) <= now && isStream(call)) {
        call.lifetime.interrupt(tokenExpired());
      }
    }
    if (watched.length === 0) this.confirmedAt = performance.now();
    else if (!this.checking) void this.check(watched);
    this.rereadStreams(watched, now);
  }

  /** A reload can end a session and leave its record: it may drop a key, a provider or a site, or shorten `maxLifetime`. */
  private rereadStreams(watched: readonly Exchange[], now: number): void {
    const runtime = this.current();
    const due = watched.filter((call) => {
      const verdict = this.verdicts.get(call);
      return call.lifetime.streaming && (verdict?.runtime !== runtime || verdict.until <= now);
    });
    for (const call of due.slice(0, READS_PER_TICK)) {
      this.verdicts.set(call, { runtime, until: Infinity });
      Promise.all(call.lifetime.sessions.map((one) => confirmSession(one, runtime.siteNamed(call.site)))).then(
        (times) => this.verdicts.set(call, { runtime, until: Math.min(...times) }),
        (error) =>
          isRefusal(error, 'store_unavailable')
            ? this.verdicts.delete(call)
            : call.lifetime.interrupt(toRefusal(error)),
      );
    }
  }

  private async check(watched: readonly Exchange[]): Promise<void> {
    const startedAt = performance.now();
    const keysOf = (call: Exchange): string[] =>
      call.lifetime.sessions.map(({ sessionId }) => prefixOfSite(call.site) + keyOf(sessionId));
    this.checking = true;
    try {
      const asked = this.current().store.missing([...new Set(watched.flatMap(keysOf))]);
      const gone = new Set(
        await withDeadline(asked, CHECK_TIMEOUT, () => new Error('the store is too slow to confirm the session')),
      );
      this.confirmedAt = startedAt;
      if (gone.size > 0)
        for (const call of watched)
          if (keysOf(call).some((key) => gone.has(key))) call.lifetime.interrupt(sessionEnded());
    } catch (error) {
      // A logout elsewhere could be going unseen. Ordinary requests end by themselves, and are left to.
      if (performance.now() - this.confirmedAt < UNCONFIRMED_FOR) return;
      for (const call of watched) if (call.lifetime.streaming) call.lifetime.interrupt(storeUnavailable(error));
    } finally {
      this.checking = false;
    }
  }
}
