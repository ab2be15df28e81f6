import { createRequire } from 'node:module';
import type { Config } from '../config/parse-config.js';
import { readParameters } from '../http/parameters.js';
import type { Session } from '../sessions/session.js';
import type { Handler } from '../sites/site.js';
import { blazorLogin } from './blazor-login.js';
import { findCurrentSession } from './current-session.js';
import { claimEntriesOf, roleClaimTypeOf, shownClaimsOf } from './describe-user.js';
import { type Endpoint, READ } from './endpoint.js';
import { login } from './login.js';
import { logout } from './logout.js';

const signInAt = (path: string): Endpoint => ({ path, methods: ['GET'], handle: login, rateLimited: true });

const signOutAt = (path: string): Endpoint => ({ path, methods: ['GET', 'POST'], handle: logout, actsOnArrival: true });

/** ASP.NET ignores letter case in paths, and its clients rely on that. */
const inAnyCase = (endpoint: Endpoint): Endpoint => ({ ...endpoint, anyCase: true });

function userAt(path: string, shape: (session: Session | undefined) => unknown): Endpoint {
  const handle: Handler = async (exchange, site) => {
    // These pages send no header. Where the browser says nothing either, no other origin could read the reply.
    const needsProof = exchange.headers['sec-fetch-site'] !== undefined || exchange.headers.origin !== undefined;
    exchange.reply.json(
      shape(await findCurrentSession(exchange, site, await readParameters(exchange), { needsProof })),
    );
  };
  return { path, methods: READ, handle };
}

const withClaims = (session: Session | undefined) => ({
  isAuthenticated: session !== undefined,
  claims: session ? claimEntriesOf(session) : [],
});

const status: Handler = (exchange) =>
  exchange.reply.json({ version: createRequire(import.meta.url)('../../package.json').version });

/** Other gateways' front-end contracts: more paths and another shape of the user, over the same endpoints. */
export const DIALECTS: Readonly<Record<Config['dialect'], readonly Endpoint[]>> = {
  bff: [],
  'auth-gateway': [
    signInAt('/login'),
    signOutAt('/logout'),
    userAt('/userinfo', (session) => (session ? shownClaimsOf(session) : {})),
    { path: '/gatewaystatus', methods: READ, handle: status },
  ],
  auth0: [
    signInAt('/auth/login'),
    signOutAt('/auth/logout'),
    userAt('/auth/getUser', withClaims),
    userAt('/bff/getUser', withClaims),
  ].map(inAnyCase),
  blazor: [
    { ...signInAt('/api/Account/Login'), handle: blazorLogin },
    { path: '/api/Account/Logout', methods: ['POST'], handle: logout },
    userAt('/api/User', (session) => ({
      ...withClaims(session),
      nameClaimType: 'name',
      roleClaimType: roleClaimTypeOf(session),
    })),
  ].map(inAnyCase),
};
