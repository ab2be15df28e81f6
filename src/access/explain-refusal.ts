import type { Exchange } from '../http/exchange.js';
import { isFramed, isNavigation, isSafeMethod } from '../http/fetch-metadata.js';
import { asText } from '../http/json.js';
import { Refusal } from '../http/refusal.js';
import { requestedUrlOf } from '../http/requested-url.js';
import type { Session } from '../sessions/session.js';
import type { Caller } from './caller.js';
import type { Guard } from './guard.js';
import { pointToSignIn } from './point-to-sign-in.js';
import { pointToMetadata } from './protected-resource.js';

/** Says who is signed in, since that may be the wrong account. */
function offerOtherAccount(refusal: Refusal, exchange: Exchange, guard: Guard, { data }: Session): Refusal {
  const { publicUrl } = exchange;
  const name =
    ['email', 'preferred_username', 'name'].map((claim) => asText(data.claims[claim])).find(Boolean) ?? data.sub;
  const returnUrl = guard.kind === 'pages' ? requestedUrlOf(exchange) : undefined;
  const links = [
    {
      label: 'Use another account',
      url: publicUrl.path('/bff/login', { provider: guard.rules.providers.join(','), prompt: 'login', returnUrl }),
    },
    { label: 'Sign out', url: publicUrl.path('/bff/logout') },
  ];
  return new Refusal(refusal.code, refusal.message, {
    ...refusal.extras,
    page: { note: `You are signed in as ${name}.`, links },
  });
}

/** Another site's form, such as a payment page's, comes without the cookie. A link to the same page brings it. */
function offerVisit(refusal: Refusal, exchange: Exchange): Refusal {
  const note =
    'The form that led here was not passed on. You can open the page itself, and sign in there if you need to.';
  const page = {
    title: 'Go on to this page?',
    note,
    links: [{ label: 'Continue', url: requestedUrlOf(exchange) }],
    isWhole: true,
  };
  return new Refusal(refusal.code, refusal.message, { ...refusal.extras, page });
}

/** Completes a route's refusal with the next step, in the form that its caller can use. */
export function explainRefusal(
  given: Refusal,
  exchange: Exchange,
  guard: Guard,
  caller: Caller | undefined,
  site: { readonly providers: ReadonlyMap<string, unknown> },
): Refusal {
  const pointed = pointToSignIn(given, exchange, guard, caller, site);
  const refusal =
    guard.resourcePath === undefined ? pointed : pointToMetadata(pointed, exchange, guard.resourcePath, guard.rules);
  if (!isNavigation(exchange) || isFramed(exchange)) return refusal;
  if (refusal.code === 'forbidden' && caller?.session)
    return offerOtherAccount(refusal, exchange, guard, caller.session);
  const isLostForm =
    guard.kind === 'pages' && !isSafeMethod(exchange.method) && ['unauthenticated', 'csrf'].includes(refusal.code);
  return isLostForm ? offerVisit(refusal, exchange) : refusal;
}
