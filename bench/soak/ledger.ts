// Judges what the upstreams and the provider see, from their side.
import { decodeJwt } from 'jose';

const GRACE = 1000;

export function createLedger() {
  const faults = {
    "Requests that reached an upstream with another user's token or with none": 0,
    'Requests let in more than 1 s after their logout': 0,
    'Streams still open more than 1 s after their logout': 0,
    "Requests let in with another host's cookie": 0,
    'POSTs that arrived twice': 0,
    'Refresh tokens used twice': 0,
    'Users signed out unasked': 0,
    'Process crashes': 0,
  };
  const [WRONG_TOKEN, LATE_REQUEST, LATE_STREAM, OTHER_HOST, POSTED_TWICE, REUSED, SIGNED_OUT, CRASH] =
    Object.keys(faults);
  const totals = new Map<string, number>();
  const posts = new Set();
  /** Refresh tokens that the provider has exchanged: whose, when, and whether the reply may have been lost. */
  const spent = new Map();
  const currentToken = new Map();
  const inLossWindow = new Set();
  const crashes = [];

  const count = (name) => totals.set(name, (totals.get(name) ?? 0) + 1);
  const fellInCrash = (use) =>
    crashes.some(({ clientAuth, from, until }) => use.clientAuth === clientAuth && use.at > from && use.at < until);
  function blame(name, detail) {
    if (faults[name]++ < 5) console.log(`${new Date().toISOString()} FAULT ${name}: ${detail}`);
  }

  return {
    faults,
    totals,
    count,
    currentToken,
    crashed: (output) => blame(CRASH, output.slice(-2000)),

    /** The `x-soak-*` headers say who sent the request, on which host they signed in, and how long after a logout. */
    arrived({ method, headers }) {
      const sub = headers.authorization && decodeJwt(headers.authorization.slice('Bearer '.length)).sub;
      if (!sub || sub !== headers['x-soak-user']) blame(WRONG_TOKEN, `${sub} for ${headers['x-soak-user']}`);
      if (Number(headers['x-soak-since-logout']) > GRACE)
        blame(LATE_REQUEST, `${sub}, ${headers['x-soak-since-logout']} ms`);
      if (headers['x-forwarded-host'] !== headers['x-soak-home'])
        blame(OTHER_HOST, `${sub}, ${headers['x-forwarded-host']}`);
      if (method !== 'POST') return;
      if (posts.has(headers['x-soak-id'])) blame(POSTED_TWICE, sub);
      posts.add(headers['x-soak-id']);
    },

    streamOutlivedLogout: (user) => blame(LATE_STREAM, user),

    /** A successful answer of the token endpoint. */
    issued(json, { params, headers }) {
      const user = decodeJwt(json.access_token).sub;
      currentToken.set(user, json.refresh_token);
      if (!params.refresh_token) return void inLossWindow.delete(user);
      count('Refreshes');
      spent.set(params.refresh_token, {
        user,
        at: Date.now(),
        clientAuth: headers.authorization ? 'basic' : 'post',
        ...spent.get(params.refresh_token),
      });
    },

    willLoseReplyTo: (user) => spent.set(currentToken.get(user), { user, excused: true }),

    /**
     * What the provider answered to this node from just before its death on may not have been saved. The provider may
     * still be working through its requests, so that lasts until the node is back: call the result then.
     */
    nodeKilled({ clientAuth }) {
      const crash = { clientAuth, from: Date.now() - GRACE, until: Infinity };
      crashes.push(crash);
      return () => {
        crash.until = Date.now();
      };
    },

    /** Goes through the provider's refusals of refresh tokens since the last time. */
    settle(provider) {
      const answered = provider.calls.filter(({ status }) => status !== undefined);
      const pending = provider.calls.filter((call) => call.status === undefined && call.params.refresh_token);
      provider.calls.splice(0, Infinity, ...pending.slice(-2000));
      provider.issued.length = 0;
      for (const { params, response } of answered) {
        const use = response?.error === 'invalid_grant' && spent.get(params.refresh_token);
        if (!use?.at) continue;
        if (use.excused || fellInCrash(use)) inLossWindow.add(use.user);
        else blame(REUSED, use.user);
      }
    },

    signedOutUnasked(user) {
      if (inLossWindow.delete(user)) count('Signed out in the documented window (a crash or a lost refresh reply)');
      else blame(SIGNED_OUT, user);
    },
  };
}
