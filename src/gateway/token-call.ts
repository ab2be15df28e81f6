import { LRUCache } from 'lru-cache';
import { stepUpIn, stepUpRequired } from '../access/step-up.js';
import { type HeaderList, headerIn, headersIn } from '../http/header-list.js';
import { parseChallenges } from '../oauth/challenges.js';
import { makeDpopProof } from '../oidc/dpop.js';
import type { Credential } from '../tokens/credentials.js';

/** The last DPoP nonce that each API gave. */
const nonces = new LRUCache<string, string>({ max: 1000 });

/** Presents a token to an API, and acts on what the API says about it. */
export class TokenCall {
  private origin = '';
  private hasReplaced = false;
  /** The DPoP nonce that the API has asked this call to use. An API may have a different one for each key. */
  private nonce?: string;

  constructor(
    private credential: Credential | undefined,
    private readonly method: string,
    /** The header for the bare token, in lower case. Without it the token goes into `Authorization`. */
    private readonly header?: string,
  ) {}

  present(headers: HeaderList, origin: string, path: string): void {
    if (!this.credential) return;
    const { token, dpopKey, proof } = this.credential;
    this.origin = origin;
    if (this.header) headers.push(this.header, token.value);
    else headers.push('authorization', `${token.type} ${token.value}`);
    if (token.type !== 'DPoP') return;
    headers.push(
      'dpop',
      dpopKey
        ? makeDpopProof(dpopKey, this.method, origin + path, token.value, this.nonce ?? nonces.get(origin))
        : (proof ?? ''),
    );
  }

  /** Gives a promise if the request is to be sent again. Throws if the user must step up. */
  judge(status: number, headers: HeaderList, rewind: () => boolean): Promise<unknown> | undefined {
    const { credential } = this;
    if (!credential) return undefined;
    const nonce = credential.dpopKey && headerIn(headers, 'dpop-nonce');
    if (nonce) nonces.set(this.origin, nonce);
    if (status !== 401 && status !== 403 && headerIn(headers, 'grpc-status') !== '16') return undefined;

    const challenges = parseChallenges(headersIn(headers, 'www-authenticate'));
    const stepUp = credential.isOfSession && stepUpIn(challenges);
    if (stepUp) throw stepUpRequired('a stronger or more recent sign-in', stepUp);
    const says = (error: string): boolean => challenges.some(({ parameters }) => parameters.get('error') === error);
    if (nonce && says('use_dpop_nonce')) {
      if (this.nonce || !rewind()) return undefined;
      this.nonce = nonce;
      return Promise.resolve();
    }
    if (!says('invalid_token') || this.hasReplaced) return undefined;

    this.hasReplaced = true;
    const replacement = credential.replace?.()?.then((next) => {
      this.credential = next;
    });
    if (replacement && rewind()) return replacement;
    // This request is lost, but the next one gets the new token.
    replacement?.catch(() => {});
    return undefined;
  }
}
