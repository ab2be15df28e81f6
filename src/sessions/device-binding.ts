// Device Bound Session Credentials: the browser registers a key that cannot leave the device, and renews the session's
// short-lived cookie by signing a challenge with it.
import type { JWK } from 'jose';
import type { Exchange } from '../http/exchange.js';
import type { CheckedUrl } from '../http/public-url.js';
import { Refusal } from '../http/refusal.js';
import { digest, randomSecret } from '../http/secrets.js';
import type { Store } from '../stores/store.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { DEVICE_ALGORITHMS, verifyDeviceProof } from '../verify/verify-device-proof.js';
import type { DeviceCookies } from './device-cookies.js';
import { Keyring } from './keyring.js';
import { Notes } from './notes.js';
import type { Session } from './session.js';
import type { Sessions } from './sessions.js';

export const REGISTER_PATH = '/bff/device/register';
export const RENEW_PATH = '/bff/device/refresh';

/** For the registration after a sign-in, a challenge, and the check before a hand-over. */
const ANSWER_WITHIN = 60_000;

interface Parts {
  readonly keys: readonly string[];
  readonly store: Store;
  readonly sessions: Sessions;
  readonly cookies: DeviceCookies;
  readonly telemetry: Telemetry;
}

interface Offer {
  readonly sessionId: string;
  readonly hostname: string;
  readonly challenge: string;
  /** Only the browser that signed in can bind the session. A key that follows a hand-over just renews that host's cookie. */
  readonly binds: boolean;
}

/** A check stays in the browser's history, so it counts only for the hand-over that it was made for. */
const nameOfCheck = (session: Session, state?: string | null): string => `${session.id} ${state}`;

/** The draft has these headers in quotes, and Chromium sends them without. */
const unquoted = (exchange: Exchange, name: string): string => exchange.header(name)?.replace(/^"(.*)"$/s, '$1') ?? '';

export class DeviceBinding {
  private readonly offers: Notes<Offer>;
  /** The browser holds its public key for us, sealed, as its `session_identifier`. Each host has its own. */
  private readonly registrations: Keyring<{ readonly sessionId: string; readonly key: JWK }>;
  private readonly challenges: Keyring<number>;
  private readonly checks: Keyring<{ readonly since: number; readonly until: number }>;

  constructor(private readonly parts: Parts) {
    const { keys, store } = parts;
    this.offers = new Notes(store, new Keyring(keys, 'device offer'), 'd', ANSWER_WITHIN);
    this.registrations = new Keyring(keys, 'device key');
    this.challenges = new Keyring(keys, 'device challenge');
    this.checks = new Keyring(keys, 'device check');
  }

  /**
   * Goes with a new session cookie. The registration may come without cookies, so a secret ties it to the session. The
   * first short-lived cookie covers the calls that overtake it.
   */
  async offer(exchange: Exchange, session: Session, { binds }: Pick<Offer, 'binds'>): Promise<void> {
    const { publicUrl, reply } = exchange;
    const [authorization, challenge] = [randomSecret(), randomSecret()];
    await this.offers.leave(authorization, { sessionId: session.id, hostname: publicUrl.hostname, challenge, binds });
    const parameters = `path="${publicUrl.path(REGISTER_PATH)}";challenge="${challenge}";authorization="${authorization}"`;
    reply.headers.push('secure-session-registration', `(${DEVICE_ALGORITHMS.join(' ')});${parameters}`);
    this.parts.cookies.issue(exchange, session);
  }

  async register(exchange: Exchange): Promise<void> {
    const { sessions, telemetry } = this.parts;
    const { hostname } = exchange.publicUrl;
    try {
      const { key, challenge, authorization } = await verifyDeviceProof(unquoted(exchange, 'secure-session-response'));
      const offer = authorization ? await this.offers.take(authorization) : undefined;
      if (offer?.hostname !== hostname || offer.challenge !== challenge)
        throw new InvalidToken('answers no open offer');
      const session = await (offer.binds
        ? sessions.update(offer.sessionId, (data) => ({ ...data, boundAt: Date.now() }))
        : sessions.find(offer.sessionId));
      if (!session) throw new InvalidToken('is for a session that has ended');
      telemetry.audit('device_bound', {
        requestId: exchange.id,
        session: session.id,
        sub: session.data.sub,
        host: hostname,
      });
      this.answer(exchange, session, this.registrations.sealAsText({ sessionId: session.id, key }, hostname));
    } catch (error) {
      throw new Refusal('bad_request', this.audit(exchange, error));
    }
  }

  /** Never answers 401 or 429, after which Chromium stops renewing for good. */
  async renew(exchange: Exchange): Promise<void> {
    const identifier = unquoted(exchange, 'sec-secure-session-id');
    const registration = this.registrations.openText(identifier, exchange.publicUrl.hostname);
    if (!registration) throw new Refusal('bad_request', 'Sec-Secure-Session-Id names no registration on this host.');
    const session = await this.parts.sessions.find(registration.sessionId);
    if (!session) return exchange.reply.json({ session_identifier: identifier, continue: false });

    const proof = unquoted(exchange, 'secure-session-response');
    const challenge =
      proof &&
      (await verifyDeviceProof(proof, registration.key).then(
        (verified) => verified.challenge,
        (error) => void this.audit(exchange, error, session),
      ));
    if (challenge && (await this.spend(challenge, identifier))) return this.answer(exchange, session, identifier);
    const next = this.challenges.sealAsText(Date.now() + ANSWER_WITHIN, identifier);
    exchange.reply.send(403, ['secure-session-challenge', `"${next}";id="${identifier}"`, 'cache-control', 'no-store']);
  }

  /**
   * A hand-over lets the browser register a key on another host, which a thief could do with cookies that are still
   * good. So it needs a cookie that was issued after it began. This gives the URL that checks for one.
   */
  withCheck(url: CheckedUrl, session: Session, since: number): CheckedUrl {
    const checked = new URL(url);
    const name = nameOfCheck(session, checked.searchParams.get('state'));
    checked.searchParams.set('check', this.checks.sealAsText({ since, until: Date.now() + ANSWER_WITHIN }, name));
    return checked.href as CheckedUrl;
  }

  passesCheck(exchange: Exchange, session: Session, given: string, state?: string): boolean {
    const check = this.checks.openText(given, nameOfCheck(session, state));
    return check !== undefined && check.until > Date.now() && this.parts.cookies.admits(exchange, session, check.since);
  }

  /** Chromium signs its last challenge again when it has no new one, so a used or old one is no fault. */
  private async spend(challenge: string, identifier: string): Promise<boolean> {
    const expiresAt = this.challenges.openText(challenge, identifier) ?? 0;
    // The mark outlasts the challenge by more than the nodes' clocks can differ.
    return (
      expiresAt > Date.now() &&
      this.parts.store.create(`c:${digest(challenge)}`, { value: Buffer.of(1), expiresAt: expiresAt + ANSWER_WITHIN })
    );
  }

  private answer(exchange: Exchange, session: Session, identifier: string): void {
    const { cookies } = this.parts;
    const { publicUrl } = exchange;
    exchange.record.sub = session.data.sub;
    cookies.issue(exchange, session);
    exchange.reply.json({
      session_identifier: identifier,
      refresh_url: publicUrl.path(RENEW_PATH),
      scope: { origin: publicUrl.origin, include_site: false },
      credentials: [cookies.describe(session)],
    });
  }

  /** Gives the cause. Anything but a verdict on the proof is thrown on. */
  private audit(exchange: Exchange, error: unknown, session?: Session): string {
    if (!(error instanceof InvalidToken)) throw error;
    const reason = `The device's proof ${error.message}.`;
    const fields = {
      requestId: exchange.id,
      client: exchange.peer.client,
      session: session?.id,
      sub: session?.data.sub,
      reason,
    };
    this.parts.telemetry.audit('device_proof_refused', fields);
    return reason;
  }
}
