import { asText, isJsonObject } from '../http/json.js';
import { providerUnavailable } from '../oidc/provider-errors.js';
import type { Site } from '../sites/site.js';
import { receiveEvent } from './receive-event.js';
import type { Transmitter } from './transmitter.js';
import { InvalidEvent } from './verify-event.js';

const MOST_EVENTS = 50;

/** RFC 8936. What one poll has dealt with, the next one acknowledges; the rest the transmitter sends again. */
export class Poller {
  private readonly done = new Set<string>();
  private readonly refused = new Map<string, InvalidEvent>();

  constructor(
    private readonly site: Site,
    private readonly transmitter: Transmitter,
  ) {}

  /** True if the next poll should follow at once. */
  async poll(url: string): Promise<boolean> {
    const { done, refused } = this;
    const request = {
      maxEvents: MOST_EVENTS,
      returnImmediately: true,
      ...(done.size > 0 && { ack: [...done] }),
      ...(refused.size > 0 && { setErrs: Object.fromEntries(refused) }),
    };
    const { json } = await this.transmitter.call(url, request, [200]);
    const sets = json && (json.sets ?? {});
    if (!isJsonObject(sets)) throw providerUnavailable(`${url}: answered with no sets`);
    // A transmitter that repeats what was just acknowledged must not be polled without a pause.
    const hasNew = Object.keys(sets).some((jti) => !done.has(jti) && !refused.has(jti));
    done.clear();
    refused.clear();
    const results = await Promise.allSettled(Object.entries(sets).map(([jti, token]) => this.receive(jti, token)));
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    return hasNew;
  }

  private async receive(jti: string, token: unknown): Promise<void> {
    try {
      await receiveEvent(this.site, this.transmitter, asText(token) ?? '');
      this.done.add(jti);
    } catch (error) {
      if (!(error instanceof InvalidEvent)) throw error;
      this.site.telemetry.audit('signal_refused', { provider: this.transmitter.provider.name, reason: error.message });
      this.refused.set(jti, error);
    }
  }
}
