import { queryFor } from '../access/step-up.js';
import type { Exchange } from '../http/exchange.js';
import { isRefusal, Refusal } from '../http/refusal.js';
import type { Site } from '../sites/site.js';
import { canRenewClaims } from '../tokens/freshness.js';
import { SIGN_IN_TOKEN } from '../tokens/token-request.js';
import { requireSession } from './current-session.js';
import { describeUser } from './describe-user.js';

export async function refresh(exchange: Exchange, site: Site): Promise<void> {
  const { credentials } = site;
  const { publicUrl } = exchange;
  const session = await requireSession(exchange, site, undefined, { renewsClaims: false });
  try {
    // Where there is nothing to fetch, asking must not end a session whose token is still good.
    const renewed = await (canRenewClaims(session)
      ? credentials.ofSessions.renew(session, SIGN_IN_TOKEN)
      : credentials.ofSessions.ensure(session, SIGN_IN_TOKEN));
    exchange.reply.json(describeUser({ ...renewed, expiresAt: session.expiresAt }, publicUrl));
  } catch (error) {
    if (!isRefusal(error, 'unauthenticated', 'step_up_required')) throw error;
    const loginUrl = publicUrl.path('/bff/login', {
      provider: session.provider.name,
      ...queryFor(error.extras.demand ?? {}),
    });
    throw new Refusal(error.code, error.message, { ...error.extras, loginUrl });
  }
}
