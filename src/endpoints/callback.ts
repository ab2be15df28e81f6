import { queryFor } from '../access/step-up.js';
import type { Exchange } from '../http/exchange.js';
import { isFramed } from '../http/fetch-metadata.js';
import { type Parameters, readParameters } from '../http/parameters.js';
import { Refusal, toRefusal } from '../http/refusal.js';
import { claimsForToken } from '../oidc/claims-request.js';
import type { Provider } from '../oidc/provider.js';
import { ProviderRefusal } from '../oidc/provider-errors.js';
import { requestTokens } from '../oidc/request-tokens.js';
import { sendOnward } from '../pages/page.js';
import type { Session } from '../sessions/session.js';
import type { SignIn } from '../sessions/sign-ins.js';
import { answerOnce } from '../sign-in/answer-once.js';
import { auditRefusedSignIn, finishSignIn } from '../sign-in/finish-sign-in.js';
import { afterSignIn } from '../sign-in/hand-over.js';
import { mayRepost, repostAnswer } from '../sign-in/repost-answer.js';
import { returnToApp, tellParent } from '../sign-in/return-to-app.js';
import type { Site } from '../sites/site.js';
import { signInResourceOf } from '../tokens/token-request.js';

const LONGEST_PROVIDER_TEXT = 500;

/** The back button, a reload, a sign-in left too long, or somebody else's link. No code is redeemed. */
async function handleUnmatchedCallback(exchange: Exchange, site: Site, provider: Provider): Promise<void> {
  const { cookies } = site;
  const { publicUrl } = exchange;
  const hasSession = (await cookies.all(exchange)).length > 0;
  if (isFramed(exchange)) return tellParent(exchange, site, hasSession, publicUrl.home);
  if (hasSession) return returnToApp(exchange, site, publicUrl.home);
  if (cookies.mayBeWithheld(exchange)) {
    return sendOnward(exchange, publicUrl.url(provider.config.callbackPath), { status: 400, script: undefined });
  }
  throw new Refusal(
    'sign_in_failed',
    `This sign-in is already finished, took too long, or was started in another browser. If this keeps happening, its cookie does not come back: allow cookies, and open the app at ${publicUrl.href}.`,
    { loginUrl: publicUrl.path('/bff/login') },
  );
}

/** RFC 9700 §4.4: a code must go only to the provider that issued it. */
async function checkSender(provider: Provider, signIn: SignIn, parameters: Parameters): Promise<void> {
  const iss = parameters.get('iss');
  if (signIn.provider === provider.name) {
    const isPromised =
      (await provider.metadata()).authorization_response_iss_parameter_supported && !parameters.get('error');
    if (iss === undefined ? !isPromised : provider.isNamed(iss)) return;
  }
  throw new Refusal('sign_in_failed', 'This answer is not from the provider at which the sign-in was started.');
}

async function redeem(exchange: Exchange, site: Site, provider: Provider, signIn: SignIn, parameters: Parameters) {
  const [code, error, description] = ['code', 'error', 'error_description'].map((name) => parameters.get(name));
  if (error || !code) {
    const text = [error ?? 'no code', description].filter(Boolean).join(': ').slice(0, LONGEST_PROVIDER_TEXT);
    throw new Refusal('sign_in_failed', `The identity provider answered: ${text}`);
  }
  const redirectUri = site.mainUrl.url(provider.config.callbackPath);
  const grant = {
    code,
    redirect_uri: redirectUri,
    code_verifier: signIn.verifier,
    resource: signInResourceOf(provider),
    claims: claimsForToken(provider.config, signIn.demand),
  };
  const tokens = await requestTokens(provider, 'authorization_code', grant, { dpopKey: signIn.dpopKey }).catch(
    (failure) => {
      if (!(failure instanceof ProviderRefusal) || failure.error !== 'invalid_grant') throw failure;
      throw new Refusal(
        'sign_in_failed',
        'The identity provider did not accept the code of this sign-in.',
        failure.extras,
      );
    },
  );
  return finishSignIn(exchange, site, provider, tokens, {
    ...signIn,
    sessionState: parameters.get('session_state'),
  });
}

export async function callback(exchange: Exchange, site: Site, provider: Provider): Promise<void> {
  const parameters = await readParameters(exchange);
  const state = parameters.get('state') ?? '';
  const find = () => site.signIns.find(exchange, state);
  return answerOnce(exchange, site, state, find, () => finish(exchange, site, provider, parameters));
}

async function finish(exchange: Exchange, site: Site, provider: Provider, parameters: Parameters): Promise<void> {
  const { signIns } = site;
  const { publicUrl } = exchange;
  const state = parameters.get('state') ?? '';
  const signIn = await signIns.find(exchange, state);
  if (!signIn && mayRepost(exchange, parameters))
    return repostAnswer(exchange, parameters, provider.config.callbackPath);
  if (!signIn) return handleUnmatchedCallback(exchange, site, provider);

  const { silent, returnUrl } = signIn;
  let session: Session | undefined;
  try {
    await checkSender(provider, signIn, parameters);
    if (!(await signIns.take(exchange, state, signIn.key)))
      return await handleUnmatchedCallback(exchange, site, provider);
    // "Not signed in" is an ordinary answer to a silent request.
    if (!silent || !parameters.get('error')) session = await redeem(exchange, site, provider, signIn, parameters);
  } catch (error) {
    auditRefusedSignIn(exchange, site, provider, error);
    const { code, message, extras } = toRefusal(error);
    // The provider would otherwise send the same, refused account straight back.
    const prompt = code === 'forbidden' ? 'login' : undefined;
    const loginUrl = publicUrl.path('/bff/login', {
      provider: signIn.provider,
      ...queryFor(signIn.demand),
      prompt,
      returnUrl,
    });
    if (silent !== 'frame') throw new Refusal(code, message, { ...extras, loginUrl });
  }
  if (silent === 'frame') return tellParent(exchange, site, Boolean(session), returnUrl);
  if (session) returnToApp(exchange, site, afterSignIn(site, returnUrl, session));
  else returnToApp(exchange, site, returnUrl, 'You are not signed in');
}
