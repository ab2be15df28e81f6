import type { Exchange } from '../http/exchange.js';
import { isFramed, isRelayed } from '../http/fetch-metadata.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import { Refusal } from '../http/refusal.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import { readClaimsChallenge } from '../oidc/claims-request.js';
import { providersIn } from '../sign-in/choose-provider.js';
import type { SignInRequest } from '../sign-in/sign-in-request.js';
import { startSignIn } from '../sign-in/start-sign-in.js';
import type { Site } from '../sites/site.js';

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

function readStepUp(parameters: Parameters): StepUpRequest {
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

export function readSignInRequest(exchange: Exchange, parameters: Parameters, site: Site): SignInRequest {
  return {
    providers: providersIn(parameters, site),
    returnUrl: exchange.publicUrl.checkReturnUrl(parameters.returnUrl),
    stepUp: readStepUp(parameters),
    hints: {
      prompt: read(parameters, 'prompt', 'words such as login or none', /^[\w -]+$/),
      login_hint: read(parameters, 'login_hint'),
      ui_locales: read(parameters, 'ui_locales'),
    },
    reuse: parameters.get('reuse') !== undefined,
    moved: parameters.get('moved') !== undefined,
  };
}

export const login = async (exchange: Exchange, site: Site): Promise<void> =>
  loginWith(exchange, site, await readParameters(exchange));

export async function loginWith(exchange: Exchange, site: Site, parameters: Parameters): Promise<void> {
  const request = readSignInRequest(exchange, parameters, site);
  // The page for a frame works at top level too, but a further host tries no sign-in for a frame.
  const place = isFramed(exchange) || (isRelayed(exchange) && exchange.hostRole !== 'shared') ? 'frame' : 'top';
  return startSignIn(exchange, site, { ...request, silent: request.hints.prompt === 'none' ? place : undefined });
}

export async function silentLogin(exchange: Exchange, site: Site): Promise<void> {
  const request = readSignInRequest(exchange, await readParameters(exchange), site);
  // Where the browser does not say, the frame's page finds out by itself.
  const silent = exchange.headers['sec-fetch-dest'] === 'document' ? 'top' : 'frame';
  return startSignIn(exchange, site, { ...request, hints: { ...request.hints, prompt: 'none' }, silent, reuse: true });
}
