import * as client from 'openid-client';
import type { JsonObject } from '../http/json.js';
import { Refusal } from '../http/refusal.js';
import { classifyFailure } from './classify-failure.js';
import { clientAuthOf } from './client-auth.js';
import { type DpopKey, importDpopKey } from './dpop.js';
import type { Provider } from './provider.js';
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

/**
 * Runs one openid-client call. Its errors hold whole token responses, so none of them leaves this function:
 * it throws a `ProviderRefusal` or `provider_unavailable`.
 */
export async function callProvider<Result>(
  provider: Provider,
  what: string,
  call: Call<Result>,
  { timeout, dpopKey, endpoint, auth, lenient, mend }: CallOptions = {},
): Promise<Result> {
  const { config, files, transport, telemetry } = provider;
  const metadata = await provider.metadata();
  const configuration = new client.Configuration(
    metadata,
    config.clientId,
    {},
    auth ?? (await clientAuthOf(config, files, metadata, endpoint)),
  );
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
