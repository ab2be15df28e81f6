// A further host gets its cookie in three steps: it asks the main host, which signs the user in if need be and answers
// with a ticket, which the further host redeems.

import { queryFor } from '../access/step-up.js';
import type { Exchange } from '../http/exchange.js';
import type { Parameters } from '../http/parameters.js';
import type { CheckedUrl } from '../http/public-url.js';
import { Refusal } from '../http/refusal.js';
import { isDigest, randomSecret } from '../http/secrets.js';
import { sendOnward } from '../pages/page.js';
import { RoundTrips } from '../sessions/round-trips.js';
import type { Session } from '../sessions/session.js';
import type { Site } from '../sites/site.js';
import { answerOnce } from './answer-once.js';
import { chargeForRecord } from './charge-for-record.js';
import { providersIn } from './choose-provider.js';
import { countSignIn } from './loop-breaker.js';
import { returnToApp, tellParent } from './return-to-app.js';
import { loginUrlFor, providerParameter, type SignInRequest } from './sign-in-request.js';

export const HANDOVER_PATH = '/bff/handover';

/** On the further host. */
export async function startHandover(
  exchange: Exchange,
  site: Site,
  request: SignInRequest,
  hasSession: boolean,
): Promise<void> {
  const { returnUrl, silent, stepUp, hints } = request;
  // In a frame the main host would be a third party, and get no cookies.
  if (silent === 'frame') return tellParent(exchange, site, false, returnUrl);
  const { secret, state } = RoundTrips.newState();
  chargeForRecord(
    exchange,
    site.shared,
    await site.handovers.save(exchange, secret, { returnUrl, isSilent: Boolean(silent) }),
  );
  const wantsNewSignIn =
    hasSession || hints.login_hint || (hints.prompt && !silent) || Object.keys(queryFor(stepUp)).length > 0;
  const query = { host: exchange.publicUrl.hostname, state, provider: providerParameter(request, site) };
  const atMain = {
    returnUrl: site.mainUrl.url(HANDOVER_PATH, query),
    reuse: request.reuse || !wantsNewSignIn,
    moved: false,
  };
  exchange.reply.redirect(loginUrlFor(site.mainUrl, site, { ...request, ...atMain }));
}

/** The URL to go on to after a sign-in. A hand-over for which the user has just signed in needs no proof of the device. */
export function afterSignIn(site: Site, url: CheckedUrl, session: Session): CheckedUrl {
  const isHandover = url.startsWith(`${site.mainUrl.url(HANDOVER_PATH)}?`);
  return isHandover && site.deviceBinding ? site.deviceBinding.withCheck(url, session, 0) : url;
}

/** Has the browser prove its key anew, or failing that sign in again. True if it has answered. */
function askForDevice(exchange: Exchange, site: Site, parameters: Parameters, session: Session | undefined): boolean {
  const { deviceBinding, cookies, mainUrl } = site;
  const check = parameters.get('check');
  if (!deviceBinding || (session ? !session.data.boundAt : !check)) return false;
  const [host, state, provider] = ['host', 'state', 'provider'].map((name) => parameters.get(name));
  if (session && check && deviceBinding.passesCheck(exchange, session, check, state)) return false;
  const url = mainUrl.url(HANDOVER_PATH, { host, state, provider });
  if (session && !check) {
    cookies.device?.clear(exchange, session);
    sendOnward(exchange, deviceBinding.withCheck(url, session, Date.now()), { script: undefined });
  } else exchange.reply.redirect(mainUrl.url('/bff/login', { provider, returnUrl: url }));
  return true;
}

/** On the main host. Anyone can send a browser here, so the ticket goes only to a host of this site. */
export async function issueTicket(exchange: Exchange, site: Site, parameters: Parameters): Promise<void> {
  const [hostname = '', state = ''] = [parameters.get('host'), parameters.get('state')];
  const target = site.sharedUrlOf(hostname);
  if (!target || !isDigest(state)) {
    throw new Refusal(
      'bad_request',
      'A sign-in is handed over only to a host that has a session route, and only when that host asks.',
    );
  }
  const providers = providersIn(parameters, site);
  const session = (await site.cookies.all(exchange)).find(({ provider }) => providers.includes(provider));
  if (askForDevice(exchange, site, parameters, session)) return;
  const ticket = session && randomSecret();
  if (session && ticket) await site.tickets.leave(ticket, { sessionId: session.id, hostname, state });
  exchange.reply.redirect(target.url(HANDOVER_PATH, { state, ticket }));
}

export function redeemTicket(exchange: Exchange, site: Site, parameters: Parameters): Promise<void> {
  const state = parameters.get('state') ?? '';
  const find = () => site.handovers.find(exchange, state);
  return answerOnce(exchange, site, state, find, () => redeem(exchange, site, parameters));
}

/** On the further host. The ticket is spent first, so that one which reached the wrong browser is of no use to anybody. */
async function redeem(exchange: Exchange, site: Site, parameters: Parameters): Promise<void> {
  const { handovers, cookies, sessions } = site;
  const { publicUrl } = exchange;
  const [secret, state = ''] = [parameters.get('ticket'), parameters.get('state')];
  const ticket = secret ? await site.tickets.take(secret) : undefined;
  const found = await handovers.find(exchange, state);
  const handover = found && (await handovers.take(exchange, state, found.key)) ? found : undefined;
  const isValid = handover && ticket?.state === state && ticket.hostname === publicUrl.hostname;
  const session = isValid && (await sessions.find(ticket.sessionId, { fresh: true }));
  if (session) {
    exchange.record.sub = session.data.sub;
    cookies.issue(exchange, session, undefined, []);
    await site.deviceBinding?.offer(exchange, session, { binds: false });
    countSignIn(exchange, cookies);
    return returnToApp(exchange, site, handover.returnUrl);
  }
  if (handover?.isSilent) return returnToApp(exchange, site, handover.returnUrl, 'You are not signed in');
  // The back button leads here too.
  if (!handover && (await cookies.all(exchange)).length > 0) return returnToApp(exchange, site, publicUrl.home);
  throw new Refusal(
    'sign_in_failed',
    `This sign-in is already finished, took too long, or was started in another browser. If this keeps happening, allow cookies for ${publicUrl.host} and ${site.mainUrl.host}.`,
    { loginUrl: publicUrl.path('/bff/login', { returnUrl: handover?.returnUrl }) },
  );
}
