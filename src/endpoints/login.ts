import type { Exchange } from '../http/exchange.js';
import { isFramed, isNavigation } from '../http/fetch-metadata.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import { type Demand, Refusal } from '../http/refusal.js';
import { readClaimsChallenge } from '../oidc/provider-errors.js';
import { providersIn } from '../sign-in/choose-provider.js';
import { type SignInWish, startSignIn } from '../sign-in/start-sign-in.js';
import type { Services } from '../sites/site.js';

const LONGEST_PARAMETER = 2048;

function read(
  parameters: Parameters,
  name: string,
  expected = 'text on one line',
  pattern = /^\P{Cc}*$/u,
): string | undefined {
  const value = parameters.get(name);
  if (value === undefined || (value.length <= LONGEST_PARAMETER && pattern.test(value))) return value;
  throw new Refusal('bad_request', `${name} must be ${expected}, of ${LONGEST_PARAMETER} characters at most.`);
}

function readDemand(parameters: Parameters): Demand {
  const maxAge = read(parameters, 'max_age', 'a number of seconds', /^\d{1,9}$/);
  const text = read(parameters, 'claims', 'JSON', /^/) ?? read(parameters, 'claimsChallenge', 'JSON', /^/);
  const claims = readClaimsChallenge(text);
  if (text && !claims) throw new Refusal('bad_request', 'claims must be a JSON object, as it is or in base64.');
  return {
    acrValues: read(parameters, 'acr_values')?.match(/\S+/g) ?? undefined,
    maxAge: maxAge === undefined ? undefined : Number(maxAge),
    claims,
  };
}

export function readWish(parameters: Parameters, services: Services): SignInWish {
  return {
    providers: providersIn(parameters, services),
    returnUrl: services.publicUrl.checkReturnUrl(parameters.returnUrl),
    demand: readDemand(parameters),
    hints: {
      prompt: read(parameters, 'prompt', 'words such as login or none', /^[\w -]+$/),
      login_hint: read(parameters, 'login_hint'),
      ui_locales: read(parameters, 'ui_locales'),
    },
    reuse: parameters.get('reuse') !== undefined,
    moved: parameters.get('moved') !== undefined,
  };
}

export async function login(exchange: Exchange, services: Services): Promise<void> {
  const wish = readWish(await readParameters(exchange), services);
  const place = isFramed(exchange) ? 'frame' : 'top';
  return startSignIn(exchange, services, { ...wish, silent: wish.hints.prompt === 'none' ? place : undefined });
}

export async function silentLogin(exchange: Exchange, services: Services): Promise<void> {
  const wish = readWish(await readParameters(exchange), services);
  // Where the browser does not say, the frame's page finds out by itself.
  const silent = exchange.headers['sec-fetch-dest'] && isNavigation(exchange) && !isFramed(exchange) ? 'top' : 'frame';
  return startSignIn(exchange, services, { ...wish, hints: { ...wish.hints, prompt: 'none' }, silent, reuse: true });
}
