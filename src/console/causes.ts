import type { RefusalCode } from '../http/refusal.js';

interface Advice {
  readonly cause: string;
  readonly cure: string;
}

/** `when` is a piece of the refusal's message or reason. The first that fits counts. */
type Causes = Advice & { readonly finer?: readonly (Advice & { readonly when: string })[] };

/** For the console and `coatcheck dev`. docs/troubleshooting.md says more under each code. */
export const CAUSES: Readonly<Record<RefusalCode, Causes>> = {
  bad_request: {
    cause: 'The request is malformed, or could be read in two ways.',
    cure: 'Change what the message names in the code that makes the request.',
    finer: [
      {
        when: 'The return URL must',
        cause: 'After sign-in the gateway sends a browser only to your own app, and returnUrl points elsewhere.',
        cure: 'Pass a path such as /orders, or add that origin to allowedOrigins.',
      },
    ],
  },
  sign_in_failed: {
    cause: 'The browser came back from the identity provider, but the sign-in could not be finished.',
    cure: 'Run `coatcheck check`, and compare the client at the provider with the config. The log has the whole answer.',
    finer: [
      {
        when: 'is already finished',
        cause: 'The cookie that was set when the sign-in began did not come back, or the page was reloaded.',
        cure: 'Sign in again. If it always happens, open the app at exactly publicUrl, with cookies allowed.',
      },
      {
        when: 'round in a loop',
        cause: 'Sign-in succeeds, but the next request has no session.',
        cure: 'Open the app at exactly publicUrl and outside any frame. Give all machines one store and the same keys.',
      },
    ],
  },
  unauthenticated: {
    cause: 'This needs a signed-in user or a valid token, and the request has neither.',
    cure: 'Send the browser to the loginUrl in the reply. A program that calls with a token needs a new one.',
    finer: [
      {
        when: 'no session cookie came',
        cause: 'The user has not signed in, or the browser kept the cookie back.',
        cure: 'Send the browser to /bff/login. If the user is signed in, call the host of publicUrl; from another origin, add credentials: "include".',
      },
      {
        when: 'fits no session',
        cause: 'The session has expired or was ended, or it is with a provider that this route does not take.',
        cure: 'Sign in again. If sessions vanish early, give all machines one store and the same session.keys.',
      },
      {
        when: 'names no bearer.audience',
        cause: 'The caller sent a token of its own, and this route does not say which tokens are meant for it.',
        cure: 'Set bearer.audience on the route. A page needs no Authorization header: the gateway adds it.',
      },
    ],
  },
  step_up_required: {
    cause: 'The user is signed in, but this needs a stronger or more recent sign-in.',
    cure: 'Send the browser to the loginUrl in the reply, then repeat the call.',
  },
  csrf: {
    cause: 'The call came with the session cookie, but nothing shows that your own page made it.',
    cure: 'Send the header X-CSRF: 1 with the call.',
    finer: [
      {
        when: 'allowedOrigins',
        cause: 'The page that made the call is not on the origin (scheme, host and port) of publicUrl.',
        cure: "Open the app at publicUrl, not at its dev server's port. Or add the page's origin to allowedOrigins.",
      },
      {
        when: 'must come from a page on',
        cause: 'A form or script that is not on your own pages sent this, or a proxy removed the Origin header.',
        cure: 'Open the app at publicUrl. A client that is no browser sends the header X-CSRF: 1.',
      },
      {
        when: 'handshake needs the header Origin',
        cause: 'The WebSocket client sent the session cookie but no Origin, which every browser sends.',
        cure: 'Set Origin in the client, and let any proxy in front pass it on.',
      },
    ],
  },
  forbidden: {
    cause: 'The caller is known, but does not meet a rule.',
    cure: "Compare the route's `require` with the user's claims at /bff/user. Change the rule, or the account at the provider.",
    finer: [
      {
        when: 'needs a role',
        cause: 'The user has none of the roles that this route asks for.',
        cure: 'Give the user the role at the provider, and sign in again. If /bff/user shows it under another claim, set roleClaims.',
      },
      {
        when: 'with the scopes',
        cause: "The caller's token lacks a scope that this route asks for.",
        cure: "Add it to the provider's `scopes` in the config, allow it at the provider, and sign in again.",
      },
      {
        when: 'step-up',
        cause: 'The provider was asked for a stronger sign-in, and did not give it.',
        cure: 'Set up that kind of sign-in at the provider, and make the rule name the acr value that it sends.',
      },
    ],
  },
  not_found: {
    cause: 'No route covers this host and path, or the route has nothing there.',
    cure: 'Add a route, or correct the URL. `coatcheck explain GET /path` shows which route takes a request.',
    finer: [
      {
        when: 'no such file',
        cause: "The route's folder has no such file. Only a page visit falls back to index.html.",
        cure: 'Build the app, or correct the link. If this is an API call, add an `api` route for its path.',
      },
    ],
  },
  method_not_allowed: {
    cause: 'This path does not take this method. A folder takes only GET and HEAD.',
    cure: "Use a method from the Allow header, widen the route's `methods`, or add an `api` route for this path.",
  },
  request_timeout: {
    cause: 'The client stopped sending its request or reading the reply, or its own deadline passed.',
    cure: "Usually a poor connection: try again. For slow clients, raise the route's `timeouts`.",
  },
  payload_too_large: {
    cause: 'The request body is larger than this path allows.',
    cure: "Send less, or raise the route's maxBodySize.",
  },
  rate_limited: {
    cause: 'One address sent too many sign-in requests, or holds too many connections.',
    cure: 'Behind a proxy, set trustedProxies, or all users count as one. Otherwise wait, or raise rateLimit.perMinute.',
  },
  internal_error: {
    cause: 'The gateway, or a hook of the app that embeds it, threw an error.',
    cure: 'Find the request id in the log, which has the stack. If no hook of yours is in it, report a bug.',
  },
  upstream_unavailable: {
    cause: 'The server behind this route could not be reached, or broke off its reply.',
    cure: "Check the route's URL and that server's log. `coatcheck check` tries every one.",
    finer: [
      {
        when: 'ECONNREFUSED',
        cause: 'Nothing listens at the address that this route points to.',
        cure: 'Start that server, or correct the port. In a container, localhost is the container itself.',
      },
      {
        when: 'certificate',
        cause: 'The gateway does not trust the certificate of the server behind this route.',
        cure: "Name the certificate's authority in the route's tls.ca, and use a host name that the certificate has.",
      },
    ],
  },
  token_unavailable: {
    cause: 'The identity provider would not give the token that this route sends to its API.',
    cure: "Run `coatcheck check`. Look at the client's secret, and at the scopes and audience in the route's `token`.",
  },
  provider_unavailable: {
    cause: 'The identity provider does not answer, or describes itself differently from the config.',
    cure: 'Run `coatcheck check` where the gateway runs. Sessions stay, and work again when the provider does.',
  },
  store_unavailable: {
    cause: 'The store that holds the sessions does not answer.',
    cure: 'Check Redis, PostgreSQL or the disk that session.store names. Nobody is signed out meanwhile.',
  },
  shutting_down: {
    cause: 'The gateway was told to stop, and is finishing its open requests.',
    cure: 'Try again. Let the load balancer watch /bff/readyz, and set shutdown.delay to give it time.',
  },
  upstream_timeout: {
    cause: 'The server behind this route took too long.',
    cure: "Find out why it is slow, or raise the route's `timeouts`.",
  },
};

export function adviseOn(code: RefusalCode, text: string): Advice {
  const { cause, cure } = CAUSES[code].finer?.find(({ when }) => text.includes(when)) ?? CAUSES[code];
  return { cause, cure };
}
