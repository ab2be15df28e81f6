import type { Exchange } from '../http/exchange.js';
import { isTopLevelGet } from '../http/fetch-metadata.js';
import { Refusal } from '../http/refusal.js';
import { requestedUrlOf } from '../http/requested-url.js';
import type { Caller } from './caller.js';
import type { Guard } from './guard.js';
import { challengeFor, joinStepUps, queryFor, stepUpFor } from './step-up.js';
import { wouldLoop } from './step-up-loop.js';

/** Completes a 401 with the way to authenticate: a `loginUrl` for a browser, a challenge for a bearer caller. */
export function pointToSignIn(
  refusal: Refusal,
  exchange: Exchange,
  guard: Guard,
  caller: Caller | undefined,
  { providers }: { readonly providers: ReadonlyMap<string, unknown> },
): Refusal {
  const { publicUrl } = exchange;
  const { code, message, extras } = refusal;
  const { demand: stepUp } = extras;
  if (stepUp && caller?.bearer)
    return new Refusal(code, message, { ...extras, headers: ['www-authenticate', challengeFor(stepUp)] });
  if (refusal.status !== 401 || caller?.bearer || guard.rules.auth === 'bearer') return refusal;
  // The route's own step-up request goes along, so that one trip to the provider is enough.
  const whole = joinStepUps(stepUpFor(guard.rules.requirements), stepUp);
  if (stepUp && caller?.session && wouldLoop(caller.session, whole)) {
    return new Refusal(
      'forbidden',
      'You have just signed in as asked, and it is still not enough. The identity provider does not give what this service wants, so another step-up would only loop.',
      { reason: `step-up loop on ${JSON.stringify(stepUp)}` },
    );
  }

  const choices = stepUp && caller ? [caller.provider] : guard.providers;
  const isPage = guard.kind === 'pages' && isTopLevelGet(exchange);
  const page = isPage ? requestedUrlOf(exchange) : stepUp && publicUrl.readReturnUrl(exchange.headers.referer ?? '');
  const loginUrl = publicUrl.path('/bff/login', {
    provider: choices.length < providers.size ? choices.map(({ name }) => name).join(',') : undefined,
    ...queryFor(whole),
    returnUrl: page,
    // Another tab may finish a sign-in while this one is on its way to start its own.
    reuse: isPage && !stepUp ? '1' : undefined,
  });
  return new Refusal(code, message, { ...extras, loginUrl });
}
