import { type Caller, callerOfSession } from '../access/caller.js';
import { parseTokenRule } from '../config/parse-rules.js';
import type { TokenInput } from '../config/schema/access-schema.js';
import { TokenCall } from '../gateway/token-call.js';
import type { HeaderList } from '../http/header-list.js';
import { tokenExpired } from '../http/refusal.js';
import type { Site } from '../sites/site.js';
import type { Credential } from '../tokens/credentials.js';
import { sessionEnded } from '../tokens/renewal.js';
import { TokenRequest } from '../tokens/token-request.js';
import { type Claims, rolesOf } from '../verify/claims.js';

/** A caller, for the host app. It holds on to no request, so it may be kept for the life of a connection. */
export interface User {
  readonly sub?: string;
  readonly provider: string;
  /** As they were when the user was let in. */
  readonly claims: Claims;
  readonly roles: readonly string[];
  readonly scopes: readonly string[];
  /** Absent for a bearer caller. */
  readonly sessionId?: string;
  /** A token that is valid now; `token` is as on a route. Rejects with a `Refusal`, also once the session has ended. */
  accessToken(token?: TokenInput): Promise<string>;
  /** `fetch` with such a token, and the DPoP proof, retry and step-up handling that a route has. */
  fetch(url: string | URL, init?: RequestInit & { readonly token?: TokenInput }): Promise<Response>;
}

export function userOf(caller: Caller, currentSite: () => Site): User {
  async function credentialFor(token: TokenInput | undefined): Promise<Credential | undefined> {
    const { sessions, credentials } = currentSite();
    const found = caller.session && (await sessions.find(caller.session.id));
    if (caller.session && !found) throw sessionEnded();
    const session = found && (await credentials.ofSessions.withCurrentClaims(found, false));
    if ((caller.expiresAt ?? Infinity) <= Date.now()) throw tokenExpired();
    return credentials.get(new TokenRequest(parseTokenRule(token)), session ? callerOfSession(session) : caller);
  }

  return {
    sub: caller.sub,
    provider: caller.provider.name,
    // A copy: the original is shared by every request of the session.
    claims: structuredClone(caller.claims),
    roles: rolesOf(caller.claims, caller.roleClaims),
    scopes: [...caller.scopes],
    sessionId: caller.session?.id,

    async accessToken(token) {
      const credential = await credentialFor(token);
      if (!credential) throw new TypeError('token: none names no token');
      return credential.token.value;
    },

    async fetch(url, { token, ...init } = {}) {
      const { origin, pathname } = new URL(url);
      const header = parseTokenRule(token).header?.toLowerCase();
      const call = new TokenCall(await credentialFor(token), (init.method ?? 'GET').toUpperCase(), header);
      // On the way to another origin `fetch` drops Authorization, but no other header.
      const redirect = init.redirect ?? (header ? 'manual' : 'follow');
      const isReplayable = !(Symbol.asyncIterator in Object(init.body));
      for (;;) {
        const ours: HeaderList = [];
        call.present(ours, origin, pathname);
        const headers = new Headers(init.headers);
        for (let index = 0; index < ours.length; index += 2)
          headers.set(ours[index] as string, ours[index + 1] as string);
        const response = await fetch(url, { ...init, headers, redirect });
        const again = call.judge(response.status, [...response.headers].flat(), () => isReplayable);
        if (!again) return response;
        await Promise.all([again, response.body?.cancel()]);
      }
    },
  };
}
