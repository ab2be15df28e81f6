// A service worker may send one visit twice, as with navigation preload or a retry, and show either answer.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Exchange } from '../http/exchange.js';
import { mayBeFromWorker } from '../http/fetch-metadata.js';
import { Refusal, toRefusal } from '../http/refusal.js';
import type { Arrival, Outcome } from '../sessions/sign-ins.js';
import type { Site } from '../sites/site.js';
import { returnToApp, tellParent } from './return-to-app.js';

const LONGEST_PAUSE = 8000;

async function awaitOutcome({ outcomes }: Site, state: string): Promise<Outcome | undefined> {
  for (let pause = 50; pause < LONGEST_PAUSE; pause *= 1.5) {
    const outcome = await outcomes.read(state);
    if (outcome) return outcome;
    await sleep(pause);
  }
  return undefined;
}

/** A repeat is only shown the way on. It redeems nothing and gets no cookie. */
async function answerRepeat(exchange: Exchange, site: Site, state: string, { returnUrl, silent }: Arrival) {
  const { isLoggedIn = false, refusal } = (await awaitOutcome(site, state)) ?? {};
  if (silent === 'frame') return tellParent(exchange, site, isLoggedIn, returnUrl);
  if (refusal) throw new Refusal(refusal.code, refusal.message, { loginUrl: refusal.loginUrl });
  returnToApp(exchange, site, returnUrl, isLoggedIn ? undefined : 'You are not signed in');
}

/** Runs the last step of a sign-in, which works only once. `find` gives the sign-in if this browser has it open. */
export async function answerOnce(
  exchange: Exchange,
  site: Site,
  state: string,
  find: () => Promise<Arrival | undefined>,
  answer: () => Promise<void>,
): Promise<void> {
  if (!mayBeFromWorker(exchange)) return answer();
  const open = await find();
  if (!open || !(await site.arrivals.leave(state, { returnUrl: open.returnUrl, silent: open.silent }))) {
    const first = await site.arrivals.read(state);
    return first ? answerRepeat(exchange, site, state, first) : answer();
  }
  let refusal: Outcome['refusal'];
  try {
    await answer();
  } catch (error) {
    const { code, message, extras } = toRefusal(error);
    refusal = { code, message, loginUrl: extras.loginUrl };
    throw error;
  } finally {
    // After the answer, so that its cookie is in the browser before the repeat moves on.
    await site.outcomes.leave(state, { isLoggedIn: exchange.record.sub !== undefined, refusal }).catch(() => {});
  }
}
