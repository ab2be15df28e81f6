import { asText, isJsonObject } from '../http/json.js';
import { type Refusal, reasonOf } from '../http/refusal.js';
import { parseChallenges } from '../oauth/challenges.js';
import { readClaimsChallenge } from './claims-request.js';
import { NEEDS_THE_USER, ProviderRefusal, providerUnavailable } from './provider-errors.js';
import type { Reply } from './transport.js';

const ABOUT_LOAD = /server.?error|unavailable|slow.?down|rate.?limit|too.?many.?requests|throttl|quota|overload/i;
/** Error codes that every user of our client would get alike. */
const ABOUT_CLIENT = /^\S*client\S*$|^(unsupported_grant_type|invalid_target)$/i;
/** Auth0 answers a wrong secret with `access_denied` and this one word. */
const ABOUT_CREDENTIALS =
  /^access_denied Unauthorized$|client.?(secret|auth|credential|assertion)|(invalid|unknown) client|client not found|dpop|nonce/i;

/** Some providers quote the token that they refuse. */
function withoutSecrets(text: string, secrets: readonly string[]): string {
  const cleaned = secrets.reduce((rest, secret) => (secret ? rest.replaceAll(secret, '…') : rest), text);
  return cleaned.replace(/[\w.~+/=-]{40,}/g, '…').slice(0, 400);
}

/** The provider's own word for its refusal. A page from a firewall or a proxy in between has none. */
function errorOf({ status, json, text, headers }: Reply): string | undefined {
  const challenge = parseChallenges(String(headers['www-authenticate'] ?? ''))[0]?.parameters;
  // Glewlwyd's verdicts have no body.
  const silent =
    text.trim() === '' ? { 400: 'invalid_grant', 401: 'invalid_client', 403: 'invalid_client' }[status] : undefined;
  const inBody = isJsonObject(json?.error) ? JSON.stringify(json.error) : asText(json?.error);
  return inBody ?? challenge?.get('error') ?? silent;
}

/** Decides, once, whether the provider said no or failed to answer. With `lenient`, any 4xx is a no. */
export function classifyFailure(
  what: string,
  reply: Reply | undefined,
  error: unknown,
  secrets: readonly string[],
  lenient = false,
): Refusal {
  if (!reply || reply.status < 300) {
    return providerUnavailable(`${what}: unusable reply: ${reply && !reply.json ? 'no JSON object' : reasonOf(error)}`);
  }
  const { status, json, headers } = reply;
  const word = withoutSecrets(errorOf(reply) ?? (lenient ? 'refused' : ''), secrets);
  const words = [word, withoutSecrets(asText(json?.error_description) ?? '', secrets)].filter(Boolean).join(' ');
  const reason = `${what}: answered ${status} ${words}`.trimEnd();
  const isVerdict = word && status >= 400 && status < 500 && status !== 408 && status !== 429;
  if (!isVerdict || (word !== 'invalid_grant' && ABOUT_LOAD.test(words)) || headers['retry-after'])
    return providerUnavailable(reason);

  const challenge = readClaimsChallenge(json?.claims);
  const isOtherwise =
    !json?.error ||
    ![400, 401, 403].includes(status) ||
    NEEDS_THE_USER.includes(word) ||
    ABOUT_CLIENT.test(word) ||
    ABOUT_CREDENTIALS.test(words);
  const isAboutGrant = !challenge && (word === 'invalid_grant' || !isOtherwise);
  // The code is shown to the browser, so free text stays in the log.
  return new ProviderRefusal(/^[\w:.-]{1,64}$/.test(word) ? word : 'refused', reason, challenge, isAboutGrant);
}
