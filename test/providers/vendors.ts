// How each vendor differs from the standard, going by its documentation and by public bug reports. None is the real product.
import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { CompactEncrypt, jwtVerify } from 'jose';
import { certify, createKey } from './site.js';
import { CLIENT, refuse, startStandIn } from './stand-in.js';

export const TENANTS = ['aaaaaaaa-0000-4000-8000-000000000001', 'bbbbbbbb-0000-4000-8000-000000000002'];
export const ORDERS = 'api://orders/use';
export const rsaKey = createKey('rsa');
export const certificate = certify(rsaKey);
export const encryptionKey = randomBytes(32);

const ONLINE = { scopes_supported: ['openid', 'profile', 'email'] };
const refuseOffline = ({ scopes }) => scopes.includes('offline_access') && refuse('invalid_scope');

const checkAssertion = ({ params, url }, options = {}) =>
  jwtVerify(params.client_assertion, rsaKey.publicKey, { audience: url, subject: CLIENT.clientId, ...options }).catch(
    () => refuse('invalid_client'),
  );

export const keycloak = await startStandIn('/realms/shop', () => ({
  // With offline_access the token outlives the provider's session; without it one comes anyway.
  givesRefreshToken: () => true,
  idToken: ({ sid }) => ({ sid, typ: 'ID' }),
  userinfo: ({ user }) => ({ sub: user.sub }),
  accessToken: ({ user }) => ({
    sub: user.sub,
    typ: 'Bearer',
    aud: 'account',
    realm_access: { roles: user.realmRoles },
    resource_access: { shop: { roles: user.clientRoles }, other: { roles: ['admin'] } },
  }),
  reply: ({ scopes }) => ({ refresh_expires_in: scopes.includes('offline_access') ? 0 : 1800 }),
}));

export const entra = await startStandIn('/organizations/v2.0', (self) => {
  const issuerOf = (tenant) => self.issuer.replace('organizations', tenant);
  const claimsIn = ({ claims = '{}' }) => JSON.parse(claims);
  const acrsIn = (request) => request?.acrs && (request.acrs.values ?? [request.acrs.value]);
  const isApi = (scope) => scope.startsWith('api://');
  return {
    issuerOf,
    discovery: () => ({ issuer: issuerOf('{tenantid}'), revocation_endpoint: undefined }),
    async authenticate(call) {
      const { protectedHeader } = await checkAssertion(call, { typ: 'JWT' });
      const { raw } = new X509Certificate(readFileSync(certificate));
      for (const [name, hash] of Object.entries({ x5t: 'sha1', 'x5t#S256': 'sha256' })) {
        if (protectedHeader[name] !== createHash(hash).update(raw).digest('base64url')) refuse('invalid_client');
      }
    },
    idToken(grant) {
      const { groups, ...user } = grant.user;
      const overage = {
        _claim_names: { groups: 'src1' },
        _claim_sources: { src1: { endpoint: `${self.base}/graph` } },
      };
      const acrs = acrsIn(claimsIn(grant).id_token);
      return {
        ...user,
        ...(groups?.length > 200 ? overage : { groups }),
        iss: issuerOf(user.tid),
        sid: grant.sid,
        acrs,
      };
    },
    // One token serves one API: the one that is named, else the last.
    accessToken(grant, params) {
      if (params.assertion && params.requested_token_use !== 'on_behalf_of') refuse('invalid_request');
      const scope = params.scope?.split(' ').find(isApi) ?? grant.last ?? grant.scopes.find(isApi);
      if (scope.includes('unconsented')) refuse('invalid_grant', { suberror: 'consent_required' });
      if (scope.includes('guarded') && !claimsIn(grant).access_token?.capolids) {
        const claims = JSON.stringify({ access_token: { capolids: { essential: true, values: ['policy'] } } });
        refuse(params.assertion ? 'interaction_required' : 'invalid_grant', { claims });
      }
      grant.last = scope;
      const asked = claimsIn(params).access_token;
      const acrs = acrsIn(asked);
      if (acrs && String(acrs) !== String(acrsIn(claimsIn(grant).access_token))) refuse('interaction_required');
      const { sub, tid } = grant.user;
      return {
        iss: issuerOf(tid),
        sub,
        tid,
        aud: scope.split('/')[2],
        scp: 'use',
        acrs,
        xms_cc: asked?.xms_cc?.values,
      };
    },
    userinfo: () => refuse('invalid_token'),
  };
});

export const auth0 = await startStandIn('/', () => ({
  discovery: () => ({ end_session_endpoint: undefined }),
  accessToken: ({ user, audience }) => audience && { sub: user.sub, aud: audience },
  logout: ({ client_id, returnTo }) => (client_id === CLIENT.clientId && returnTo) || refuse('invalid_request'),
}));

// Both .NET servers can be told to publish no scopes, and only then do their presets change anything.
export const duende = await startStandIn('', (self) => ({
  discovery: () => ({ scopes_supported: undefined, introspection_endpoint: `${self.base}/introspect` }),
  idToken: ({ sid }) => ({ sid, idp: 'local' }),
  introspect({ request }, grant) {
    if (request.headers.authorization !== `Basic ${btoa('orders:api-secret')}`) refuse('invalid_client');
    return grant
      ? { active: true, ...grant.user, iss: self.issuer, aud: 'orders', scope: grant.scopes }
      : { active: false };
  },
}));

export const openiddict = await startStandIn('/', (self) => ({
  discovery: () => ({ scopes_supported: undefined }),
  accessToken: async ({ user }) =>
    new CompactEncrypt(Buffer.from(await self.sign({ ...user, aud: 'orders' })))
      .setProtectedHeader({ alg: 'A256KW', enc: 'A256CBC-HS512', typ: 'at+jwt' })
      .encrypt(encryptionKey),
}));

export const okta = await startStandIn('/oauth2/default', (self) => ({
  discovery: () => ({ pushed_authorization_request_endpoint: `${self.base}/par` }),
  authenticate: (call) => call.params.client_secret === CLIENT.clientSecret || checkAssertion(call),
  idToken: () => ({}),
  accessToken: ({ user, scopes }) => ({ sub: user.sub, aud: 'api://default', scp: scopes }),
}));

export const google = await startStandIn('', () => ({
  discovery: () => ({ ...ONLINE, end_session_endpoint: undefined }),
  authorize: refuseOffline,
  // The user has consented before.
  givesRefreshToken: ({ access_type, prompt = '' }) => access_type === 'offline' && prompt.includes('consent'),
  idToken: ({ user }) => user,
  revoke(refreshTokens) {
    refreshTokens.clear();
    return {};
  },
}));

export const cognito = await startStandIn('/eu-west-1_pool', (self) => ({
  discovery: () => ({
    ...ONLINE,
    ...self.endpointsAt(`http://localhost:${self.port}/oauth2`),
    jwks_uri: `${self.base}/keys`,
  }),
  authorize: refuseOffline,
  givesRefreshToken: () => true,
  idToken: ({ user }) => ({ ...user, token_use: 'id' }),
  accessToken: ({ user, scope }) => ({ ...user, client_id: CLIENT.clientId, token_use: 'access', scope }),
  userinfo: ({ user }) => ({ sub: user.sub }),
  logout: ({ client_id, logout_uri }) => (client_id === CLIENT.clientId && logout_uri) || refuse('invalid_request'),
}));
