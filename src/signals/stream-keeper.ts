import { setTimeout as sleep } from 'node:timers/promises';
import { reasonOf } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import { ProviderRefusal } from '../oidc/provider-errors.js';
import { indexEmail } from '../sessions/email-index.js';
import { Lease } from '../sessions/lease.js';
import { searchSessions } from '../sessions/search-sessions.js';
import type { Site } from '../sites/site.js';
import { Poller } from './poller.js';
import { deliveryOf, SIGNALS_PATH, StreamApi } from './stream.js';
import { type Transmitter, transmittersOf } from './transmitter.js';

const LEASE_TIMES = { heartbeat: 1000, silence: 5000, poll: 500 };
/** The lease is then taken anew, so that a removed provider leaves no record for good. */
const TERM = 24 * 60 * 60_000;
const POLL_EVERY = 1000;
const REVIEW_EVERY = 10 * 60_000;
const LONGEST_PAUSE = { poll: 30_000, push: REVIEW_EVERY };

/** What one process does for all, for as long as it has the lease: it sets the stream up, and polls it. */
class StreamKeeper {
  private readonly poller: Poller;
  private pollUrl?: string;
  private reviewAt = 0;
  private hasAskedForVerification = false;
  private awaitedVerification?: string;
  private indexAt = 0;
  private failures = 0;
  private lastFailure?: string;

  constructor(
    private readonly site: Site,
    private readonly transmitter: Transmitter,
    private readonly stopped: AbortSignal,
  ) {
    this.poller = new Poller(site, transmitter);
  }

  /** Never fails. Gives the time to wait before the next step. */
  async step(): Promise<number> {
    const { delivery } = this.transmitter.settings;
    try {
      if (performance.now() >= this.indexAt) await this.indexEmails();
      if (performance.now() >= this.reviewAt) await this.review();
      const hasMore = this.pollUrl && (await this.poller.poll(this.pollUrl));
      if (this.lastFailure) this.log('info', 'the stream of signals answers again');
      this.failures = 0;
      this.lastFailure = undefined;
      return hasMore ? 0 : POLL_EVERY;
    } catch (error) {
      const mayBeByHand = delivery === 'push' && error instanceof ProviderRefusal;
      const reason = reasonOf(error);
      if (reason !== this.lastFailure) {
        if (mayBeByHand) this.log('info', 'the client may not manage streams; make one by hand', { reason });
        else this.log('warn', 'the stream of signals cannot be set up or polled, which will be retried', { reason });
      }
      this.lastFailure = reason;
      // The stream may be gone.
      this.reviewAt = 0;
      return mayBeByHand ? REVIEW_EVERY : Math.min(POLL_EVERY * 2 ** this.failures++, LONGEST_PAUSE[delivery]);
    }
  }

  private async review(): Promise<void> {
    const { site, transmitter } = this;
    const api = new StreamApi(transmitter, await transmitter.fetchMetadata(), site.mainUrl.url(SIGNALS_PATH));
    const found = await api.find();
    if (this.stopped.aborted) return;
    const stream = found ?? (await api.create());
    if (!found) this.log('info', 'a stream of signals was made', { stream: stream.stream_id });
    // Before any poll, which would refuse every event and so lose it.
    api.checkAudience(stream);
    if (transmitter.settings.delivery === 'poll') {
      this.pollUrl = transmitter.checkedUrl(deliveryOf(stream).endpoint_url, 'endpoint_url');
    }
    this.reviewAt = performance.now() + REVIEW_EVERY;
    try {
      const status = (await api.statusOf(stream)) ?? 'enabled';
      if (status !== 'enabled') this.log('warn', 'the stream of signals is off; enable it at the provider', { status });
      if (this.awaitedVerification && !this.lastFailure && (await site.store.remove(this.awaitedVerification))) {
        this.log('warn', 'no verification event came; the transmitter may not reach the gateway');
      }
      if (found && this.hasAskedForVerification) return;
      this.awaitedVerification = await api.askForVerification(stream, site.store);
      this.hasAskedForVerification = true;
    } catch (error) {
      // Events may flow all the same.
      this.log('warn', 'the stream of signals was not verified', { reason: reasonOf(error) });
    }
  }

  /** For sessions that were stored without `signals`. Nodes may go on storing such while a rollout lasts. */
  private async indexEmails(): Promise<void> {
    const { sessions, store } = this.site;
    let hasAdded = false;
    let cursor: string | undefined;
    do {
      const page = await searchSessions(sessions, { provider: this.transmitter.provider.name }, { cursor });
      const added = await Promise.all(page.sessions.map((session) => indexEmail(store, session)));
      hasAdded ||= added.includes(true);
      cursor = page.cursor;
    } while (cursor && !this.stopped.aborted);
    this.indexAt = hasAdded || this.indexAt === 0 ? performance.now() + REVIEW_EVERY : Infinity;
  }

  private log(level: 'info' | 'warn', message: string, fields = {}): void {
    if (this.stopped.aborted) return;
    this.site.telemetry.log[level]({ provider: this.transmitter.provider.name, ...fields }, message);
  }
}

async function keepStream(site: Site, transmitter: Transmitter, stopped: AbortSignal): Promise<void> {
  const { provider, settings } = transmitter;
  const key = `l:${digest(`signals ${provider.registration} ${settings.audience}`)}`;
  const pause = (time: number): Promise<void> =>
    sleep(time, undefined, { signal: stopped, ref: false }).catch(() => {});
  const keeper = new StreamKeeper(site, transmitter, stopped);
  while (!stopped.aborted) {
    const lease = new Lease(site.store, key, LEASE_TIMES);
    try {
      if (!(await lease.acquire(Date.now() + TERM, () => !stopped.aborted))) return;
      while (!stopped.aborted && (await lease.isHeld())) await pause(await keeper.step());
    } catch {
      // The store is down, which its own log says. Events wait at the transmitter.
    }
    await lease.release();
    await pause(POLL_EVERY);
  }
}

/** Gives the function that stops it. */
export function keepStreams(site: Site): () => void {
  const stop = new AbortController();
  for (const transmitter of transmittersOf(site.providers)) void keepStream(site, transmitter, stop.signal);
  return () => stop.abort();
}
