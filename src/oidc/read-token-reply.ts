import { asText, type JsonObject } from '../http/json.js';
import { providerFault } from './provider-errors.js';
import type { Reply } from './transport.js';

/** GitHub's words for the errors of RFC 6749 §5.2. */
const STANDARD_ERRORS = new Map([
  ['bad_verification_code', 'invalid_grant'],
  ['bad_refresh_token', 'invalid_grant'],
  ['incorrect_client_credentials', 'invalid_client'],
]);

/** Any other name, such as Apigee's `BearerToken`, is a provider's own word for a bearer token. */
const NOT_BEARER = /^(mac|pop|n_a)$/;

/** A token endpoint's reply as RFC 6749 would have it: JSON, and no error under status 200. */
export function standardizeTokenReply(reply: Reply): Reply {
  const isForm = /^application\/x-www-form-urlencoded\b/i.test(String(reply.headers['content-type']));
  const json = reply.json ?? (isForm ? Object.fromEntries(new URLSearchParams(reply.text)) : undefined);
  if (!json?.error || json.access_token) return { ...reply, json };
  const error = STANDARD_ERRORS.get(asText(json.error) ?? '') ?? json.error;
  return { ...reply, status: reply.status === 200 ? 400 : reply.status, json: { ...json, error } };
}

export function readAccessToken(providerName: string, json: JsonObject): JsonObject {
  const type = asText(json.token_type)?.toLowerCase() ?? '';
  const fault = (what: string) => providerFault(`${providerName}: the token endpoint's reply has ${what}`);
  if (!json.access_token) throw fault('no access_token');
  if (!/^[\x20-\x7e]+$/.test(asText(json.access_token) ?? '')) throw fault('an access_token that fits in no header');
  if (NOT_BEARER.test(type)) throw fault(`the token_type ${type}; have the provider issue Bearer or DPoP tokens`);
  return { access_token: json.access_token, token_type: type === 'dpop' ? type : 'bearer' };
}
