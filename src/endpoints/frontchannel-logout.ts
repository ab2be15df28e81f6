import type { Exchange } from '../http/exchange.js';
import { readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import { html } from '../pages/html.js';
import { sendPage } from '../pages/page.js';
import { endMatching } from '../sessions/search-sessions.js';
import { refusePrefetch } from '../sign-in/refuse-prefetch.js';
import type { Site } from '../sites/site.js';

/** A frame on the provider's page gets no cookie, so the unguessable `sid` is both the name and the proof. */
export async function frontchannelLogout(exchange: Exchange, { sessions }: Site): Promise<void> {
  refusePrefetch(exchange);
  const parameters = await readParameters(exchange);
  const sid = parameters.get('sid');
  if (!sid)
    throw new Refusal('bad_request', 'Front-channel logout needs a sid; have the provider send its session id.');
  // Entra ID sends no `iss`.
  const iss = parameters.get('iss');
  await endMatching(sessions, { sid }, 'frontchannel', (data) => (iss ?? data.iss) === data.iss);
  sendPage(exchange, { title: 'Signed out', body: html``, frameAncestors: '*' });
}
