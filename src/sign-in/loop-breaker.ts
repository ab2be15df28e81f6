import type { Exchange } from '../http/exchange.js';
import { Refusal } from '../http/refusal.js';
import type { SessionCookies } from '../sessions/session-cookies.js';

const MOST_LOST_SIGN_INS = 4;
const REMEMBERED_FOR = 10_000;

const nameOf = (cookies: SessionCookies): string => `${cookies.writer.stem}_n`;
const countOf = (exchange: Exchange, cookies: SessionCookies): number => Number(exchange.cookie(nameOf(cookies))) || 0;

export function countSignIn(exchange: Exchange, cookies: SessionCookies): void {
  exchange.reply.setCookie(
    cookies.writer.roundTrip(nameOf(cookies), String(countOf(exchange, cookies) + 1), REMEMBERED_FOR),
  );
}

export function forgetSignIns(exchange: Exchange, cookies: SessionCookies): void {
  if (countOf(exchange, cookies)) exchange.reply.setCookie(cookies.writer.roundTrip(nameOf(cookies), '', 0));
}

/** Stops a browser that keeps finishing sign-ins and keeps coming back without a session. */
export function breakLoop(exchange: Exchange, cookies: SessionCookies, hasSession: boolean): void {
  const isLooping = !hasSession && countOf(exchange, cookies) >= MOST_LOST_SIGN_INS;
  if (hasSession || isLooping) forgetSignIns(exchange, cookies);
  if (!isLooping) return;
  const cause =
    cookies.presented(exchange).length > 0
      ? 'each session ended at once. The access token may expire on arrival, or the gateway’s nodes may not share one store and one key'
      : `the session cookie never came back. The app must be opened at ${exchange.publicUrl.href}, not in a frame on another site, with cookies allowed, and no proxy in between may drop the cookie`;
  throw new Refusal(
    'sign_in_failed',
    `This sign-in is going round in a loop: it succeeded several times, but ${cause}.`,
  );
}
