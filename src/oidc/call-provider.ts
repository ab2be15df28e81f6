import * as client from 'openid-client';
import type { JsonObject } from '../http/json.js';
import { Refusal } from '../http/refusal.js';
import { classifyFailure } from './classify-failure.js';
import { type AuthForm, authFormsOf, clientAuthOf } from './client-auth.js';
import { type DpopKey, importDpopKey } from './dpop.js';
import type { Provider } from './provider.js';
import { ProviderRefusal } from './provider-errors.js';
import type { Reply } from './transport.js';

interface CallOptions {
  readonly timeout?: number;
  readonly dpopKey?: DpopKey;
  /** The URL that is called, if the client authenticates there and it is not the token endpoint. */
  readonly endpoint?: string;
  /** In place of the client's own. */
  readonly auth?: client.ClientAuth;
  /** Any 4xx is a verdict, even with no OAuth error in it. */
  readonly lenient?: boolean;
  /** A refused call is not repeated in another form of client authentication. */
  readonly onlyOnce?: boolean;
  /** Sees every reply first. */
  readonly standardize?: (reply: Reply) => Reply;
  /** Sees a successful reply before openid-client does, and gives the JSON that it should see. */
  readonly mend?: (reply: Reply) => JsonObject | undefined | Promise<JsonObject | undefined>;
}

type Call<Result> = (configuration: client.Configuration, options: client.DPoPOptions) => Promise<Result>;

const SECRET_PARAMETER = /token$|secret|password|assertion$|^code/;

/** Never the raw text, which openid-client would parse past our limit on depth. */
function toResponse({ status, headers }: Reply, json: JsonObject | undefined): Response {
  const kept = ['www-authenticate', 'dpop-nonce'].filter((name) => headers[name]);
  return new Response(json ? JSON.stringify(json) : null, {
    // RFC 7009 wants 200 from the revocation endpoint; some providers answer 204.
    status: status === 204 ? 200 : status,
    headers: {
      ...Object.fromEntries(kept.map((name) => [name, String(headers[name])])),
      ...(json && { 'content-type': 'application/json' }),
    },
  });
}

/** Its errors hold whole token responses, so none of openid-client's leaves this function. */
async function callOnce<Result>(
  provider: Provider,
  what: string,
  call: Call<Result>,
  { timeout, dpopKey, auth, lenient, standardize, mend }: CallOptions,
): Promise<Result> {
  const { config, transport, telemetry } = provider;
  const configuration = new client.Configuration(await provider.metadata(), config.clientId, {}, auth);
  // Discovery has already checked the scheme of each endpoint, and the transport has its own clock.
  client.allowInsecureRequests(configuration);
  configuration.timeout = 0;

  const secrets = [config.clientSecret ?? ''];
  let reply: Reply | undefined;
  let outage: unknown;
  configuration[client.customFetch] = async (url, { method, headers, body }) => {
    const form = body instanceof URLSearchParams ? body : undefined;
    for (const [name, value] of form ?? []) if (SECRET_PARAMETER.test(name)) secrets.push(value);
    secrets.push(headers.authorization?.split(' ')[1] ?? '');
    const traced = { ...headers, ...telemetry.tracing?.headers() };
    try {
      reply = await transport.send(url, { method, headers: traced, body: form?.toString(), timeout });
      reply = standardize?.(reply) ?? reply;
      return toResponse(reply, reply.status === 200 && mend ? await mend(reply) : reply.json);
    } catch (error) {
      // openid-client would wrap it in an error of its own.
      outage = error;
      throw error;
    }
  };

  const DPoP = dpopKey && client.getDPoPHandle(configuration, await importDpopKey(dpopKey));
  return telemetry.span(`provider ${what}`, () =>
    call(configuration, { DPoP }).catch((error) => {
      throw outage instanceof Refusal
        ? outage
        : classifyFailure(`${provider.name}, ${what}`, reply, error, secrets, lenient);
    }),
  );
}

const refusesClient = (error: unknown): boolean => error instanceof ProviderRefusal && error.error === 'invalid_client';

/**
 * Runs one openid-client call, and throws only a `Refusal`. Discovery lists what the server can do and not what this
 * client may, so a refused client tries its other form of authentication, and keeps that if it works.
 */
export async function callProvider<Result>(
  provider: Provider,
  what: string,
  call: Call<Result>,
  options: CallOptions = {},
): Promise<Result> {
  if (options.auth) return callOnce(provider, what, call, options);
  const { config, files, authForms } = provider;
  const metadata = await provider.metadata();
  const { endpoint = metadata.token_endpoint } = options;
  const forms = authFormsOf(config, metadata, endpoint);
  const first = authForms.get(endpoint) ?? forms[0];
  const other = forms.find((form) => form !== first);
  let lastError: unknown;
  function standardize(raw: Reply): Reply {
    const reply = options.standardize?.(raw) ?? raw;
    lastError = reply.json?.error;
    return reply;
  }
  async function callAs(form: AuthForm): Promise<Result> {
    const auth = await clientAuthOf(config, files, metadata, endpoint, form);
    return callOnce(provider, what, call, { ...options, auth, standardize });
  }

  try {
    return await callAs(first);
  } catch (refusal) {
    if (!other || options.onlyOnce || !refusesClient(refusal)) throw refusal;
    const result = await callAs(other).catch((error) => {
      // What a server says to a form that it does not know must not pass for a verdict on the user's grant.
      const isInDoubt = endpoint === metadata.token_endpoint && lastError !== 'invalid_grant';
      throw error instanceof ProviderRefusal && isInDoubt ? refusal : error;
    });
    authForms.set(endpoint, other);
    return result;
  }
}
