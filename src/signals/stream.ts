import { asText, isJsonObject, type JsonObject, parseJsonObject } from '../http/json.js';
import { digest, randomSecret } from '../http/secrets.js';
import { providerMismatch } from '../oidc/provider-errors.js';
import type { Store } from '../stores/store.js';
import { textsOf } from '../verify/claims.js';
import { WANTED_EVENTS } from './event-types.js';
import type { Transmitter } from './transmitter.js';

export const SIGNALS_PATH = '/bff/signals';

const METHODS = { push: 'urn:ietf:rfc:8935', poll: 'urn:ietf:rfc:8936' };
const VERIFICATION_LIFETIME = 60 * 60_000;

/** There while a verification event with this state is awaited, which any node may get. */
export const verificationKeyOf = (state: string): string => `v:${digest(state)}`;

export const deliveryOf = ({ delivery }: JsonObject): JsonObject => (isJsonObject(delivery) ? delivery : {});

/** A transmitter's management API, for this gateway's stream. It never changes or removes one that exists. */
export class StreamApi {
  constructor(
    private readonly transmitter: Transmitter,
    private readonly metadata: JsonObject,
    private readonly pushUrl: string,
  ) {}

  async find(): Promise<JsonObject | undefined> {
    const { status, text } = await this.transmitter.call(this.urlOf('configuration_endpoint'), undefined, [200, 404]);
    if (status === 404) return undefined;
    // A list, or from a transmitter with one stream for each client, that one.
    const listed = parseJsonObject(`{"streams":${text}}`)?.streams;
    if (typeof listed !== 'object') throw providerMismatch("the transmitter's list of streams is not JSON");
    const fitting = [listed].flat().filter((one) => isJsonObject(one) && this.isDeliveredToUs(one)) as JsonObject[];
    return fitting.find((stream) => this.hasOurAudience(stream)) ?? fitting[0];
  }

  async create(): Promise<JsonObject> {
    const { delivery } = this.transmitter.settings;
    const wanted = {
      delivery: { method: METHODS[delivery], ...(delivery === 'push' && { endpoint_url: this.pushUrl }) },
      events_requested: WANTED_EVENTS,
      description: 'Coatcheck',
    };
    const { status, json } = await this.transmitter.call(this.urlOf('configuration_endpoint'), wanted, [200, 201, 409]);
    const stream = status === 409 ? await this.find() : json;
    if (stream) return stream;
    throw providerMismatch('the transmitter made no stream; if this client has one with another delivery, remove that');
  }

  /** The transmitter picks it, so only the config can give way. */
  checkAudience(stream: JsonObject): void {
    if (stream.aud === undefined || this.hasOurAudience(stream)) return;
    const key = `providers.${this.transmitter.provider.name}.signals.audience`;
    throw providerMismatch(`the stream's audience is another; set ${key} to ${textsOf(stream.aud).join(' or ')}`);
  }

  /** Such as `enabled` or `paused`. Undefined if the transmitter does not tell. */
  async statusOf(stream: JsonObject): Promise<string | undefined> {
    if (!this.metadata.status_endpoint) return undefined;
    const url = new URL(this.urlOf('status_endpoint'));
    url.searchParams.set('stream_id', asText(stream.stream_id) ?? '');
    return asText((await this.transmitter.call(url.href, undefined, [200])).json?.status);
  }

  /** Gives the key that the event's arrival removes. Undefined if the transmitter will send none. */
  async askForVerification({ stream_id }: JsonObject, store: Store): Promise<string | undefined> {
    if (!this.metadata.verification_endpoint) return undefined;
    const state = randomSecret();
    const key = verificationKeyOf(state);
    await store.create(key, { value: Buffer.of(1), expiresAt: Date.now() + VERIFICATION_LIFETIME });
    const url = this.urlOf('verification_endpoint');
    const { status } = await this.transmitter.call(url, { stream_id, state }, [200, 202, 204, 429]);
    return status === 429 ? undefined : key;
  }

  private urlOf(name: string): string {
    return this.transmitter.checkedUrl(this.metadata[name], name);
  }

  private hasOurAudience({ aud }: JsonObject): boolean {
    return textsOf(aud).includes(this.transmitter.settings.audience);
  }

  private isDeliveredToUs(stream: JsonObject): boolean {
    const { method, endpoint_url: url } = deliveryOf(stream);
    return this.transmitter.settings.delivery === 'push' ? url === this.pushUrl : method === METHODS.poll;
  }
}
