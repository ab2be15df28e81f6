// How the gateway and coatcheck/service reach a provider. The caller brings undici, which a service may lack.

import { rootCertificates } from 'node:tls';
import type * as Undici from 'undici';
import { reasonOf } from '../http/refusal.js';
import { LARGEST_REPLY } from './provider-calls.js';

/** These URLs may hold a password. */
export interface Proxies {
  readonly httpProxy: string;
  readonly httpsProxy: string;
  readonly noProxy: string;
}

interface Tls {
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
}

export const PROXY_URL = 'an http:// or https:// URL with no path, and with special characters in its password escaped';

const fromEnv = (name: string): string => process.env[name.toLowerCase()] || process.env[name] || '';

export function isProxyUrl(text: string): boolean {
  return /^https?:\/\/[^\s/?#]+\/?$/i.test(text) && !/%(?![\da-f]{2})/i.test(text) && URL.canParse(text);
}

function proxyIn(variable: string): string {
  const value = fromEnv(variable);
  // curl takes HOST:PORT too, so that form is common.
  const url = !value || value.includes('://') ? value : `http://${value}`;
  if (url && !isProxyUrl(url)) throw new TypeError(`${variable} must be ${PROXY_URL}`);
  return url;
}

/** Takes a URL, `env` or `off`. Undefined if every call is direct. */
export function proxiesOf(proxy = process.env.NODE_USE_ENV_PROXY === '1' ? 'env' : 'off'): Proxies | undefined {
  if (proxy === 'off') return undefined;
  if (proxy !== 'env') return { httpProxy: proxy, httpsProxy: proxy, noProxy: '' };
  const httpProxy = proxyIn('HTTP_PROXY');
  const httpsProxy = proxyIn('HTTPS_PROXY') || httpProxy;
  return httpsProxy ? { httpProxy, httpsProxy, noProxy: fromEnv('NO_PROXY') } : undefined;
}

export function createDispatcher(
  { Agent, EnvHttpProxyAgent, Pool }: Pick<typeof Undici, 'Agent' | 'EnvHttpProxyAgent' | 'Pool'>,
  proxies: Proxies | undefined,
  tls: Tls,
  timeout: number,
): Undici.Dispatcher {
  const options = { connect: tls, maxResponseSize: LARGEST_REPLY, autoSelectFamily: true };
  if (!proxies) return new Agent(options);
  return new EnvHttpProxyAgent({
    ...options,
    ...proxies,
    requestTls: tls,
    // The client certificate is for the provider alone.
    proxyTls: { ca: tls.ca && [...rootCertificates, tls.ca], timeout },
    // A request's own signal does not reach a CONNECT that gets no answer.
    clientFactory: (origin, more) => new Pool(origin, { ...more, headersTimeout: timeout }),
  });
}

/** Why a call got no reply, with what a proxy or the lack of one has to do with it. `key` is the setting's name. */
export function explainNoReply(error: unknown, cause: string, proxies: Proxies | undefined, key: string): string {
  if (!proxies) {
    return fromEnv('HTTPS_PROXY') ? `${cause} (the call was direct; to use HTTPS_PROXY, set ${key} to env)` : cause;
  }
  const status = /^Proxy response \((\d+)\)/.exec(reasonOf(error))?.[1];
  if (!status) return `${cause} (${key} is in use, at ${new URL(proxies.httpsProxy).host})`;
  const cure = /^40[17]$/.test(status) ? 'check the user name and password in its URL' : 'it must allow this host';
  return `the proxy answered CONNECT with ${status}; ${cure} (${key})`;
}
