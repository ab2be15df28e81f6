import type { JsonObject } from '../../http/json.js';
import { reasonOf } from '../../http/refusal.js';
import { ProviderRefusal } from '../../oidc/provider-errors.js';
import { WANTED_EVENTS } from '../../signals/event-types.js';
import { StreamApi } from '../../signals/stream.js';
import { SCOPES, type Transmitter } from '../../signals/transmitter.js';
import { textsOf } from '../../verify/claims.js';
import { type Finding, failed, ok, unknown, warning } from './finding.js';

const namesOf = (types: readonly string[]): string => types.map((type) => type.split('/').at(-1)).join(', ');

function reviewEvents({ events_delivered: given }: JsonObject): Finding {
  if (given === undefined) return unknown('The stream does not say which events it delivers.');
  const delivered = WANTED_EVENTS.filter((type) => textsOf(given).includes(type));
  const missing = WANTED_EVENTS.filter((type) => !delivered.includes(type));
  if (delivered.length > 0) {
    return ok(`It delivers ${namesOf(delivered)}${missing.length > 0 ? `, but not ${namesOf(missing)}` : ''}.`);
  }
  return failed('It delivers no event that the gateway acts on.', `Add some at the provider: ${namesOf(missing)}.`);
}

async function tryStream(transmitter: Transmitter, metadata: JsonObject, pushUrl: string): Promise<Finding[]> {
  const api = new StreamApi(transmitter, metadata, pushUrl);
  const stream = await api.find();
  if (!stream) return [warning('There is no stream for this gateway yet.', 'The gateway asks for one when it starts.')];
  try {
    api.checkAudience(stream);
  } catch (error) {
    return [failed('The events of its stream would be refused.', `The cause: ${reasonOf(error)}`)];
  }
  const status = (await api.statusOf(stream).catch(() => undefined)) ?? 'enabled';
  return [
    status === 'enabled' ? ok('Its stream exists.') : failed(`Its stream is ${status}.`, 'Enable it at the provider.'),
    reviewEvents(stream),
  ];
}

/** Only reads: it makes no stream, asks for no verification and takes no event. */
export async function trySignals(transmitter: Transmitter, pushUrl: string): Promise<Finding[]> {
  const { provider, settings } = transmitter;
  const findings: Finding[] = [];
  try {
    await transmitter.fetchKeys();
    findings.push(ok(`The signing keys of the transmitter ${transmitter.issuer} can be fetched.`));
  } catch (error) {
    const cure = `If the transmitter has no metadata, set providers.${provider.name}.signals.jwksUrl.`;
    return [failed(`The transmitter's signing keys cannot be fetched: ${reasonOf(error)}`, cure)];
  }
  try {
    const metadata = await transmitter.fetchMetadata();
    if (metadata.default_subjects === 'NONE') {
      const cure = "The gateway adds none. Have the provider put all users into this client's stream.";
      findings.push(
        unknown('Whether the stream is about any user: by default those of this transmitter are not.', cure),
      );
    }
    findings.push(...(await tryStream(transmitter, metadata, pushUrl)));
  } catch (error) {
    const text = `The stream cannot be looked up: ${reasonOf(error)}`;
    const rights = `Allow the client the client credentials grant, with the scopes ${SCOPES}.`;
    findings.push(
      settings.delivery === 'push'
        ? unknown(
            text,
            `A stream that was made by hand must push to ${pushUrl}, for the audience ${settings.audience}.`,
          )
        : failed(text, error instanceof ProviderRefusal ? rights : 'Polling needs the management API; or use push.'),
    );
  }
  return findings;
}
