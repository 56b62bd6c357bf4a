import { toKmsError, unavailable, quote } from '../../errors.js';
import { readTextFile } from '../../text-file.js';
import { until } from '../../abort.js';
import { badReply, failure, translateReply } from './errors.js';
import { fieldsOf, type Connection, type Request } from './http.js';
import type { TransitOptions } from './options.js';

/** What a header can carry. */
export const tokenPattern = /^[!-~]{1,8192}$/;

const FILE_LIFETIME_MS = 60_000;
/** The share of a lease after which a token is replaced, so that none expires in mid-call. */
const LEASE_SHARE = 0.9;

interface Lease {
  readonly token: string;
  readonly replaceAt: number;
}

/** Keeps a current token. Concurrent calls share one login. */
export class Tokens {
  readonly #options: TransitOptions;
  readonly #connection: Connection;
  #lease?: Lease;
  #pending?: Promise<Lease>;

  constructor(options: TransitOptions, connection: Connection) {
    this.#options = options;
    this.#connection = connection;
  }

  async get(signal: AbortSignal): Promise<string> {
    if (this.#lease && Date.now() < this.#lease.replaceAt) return this.#lease.token;
    this.#pending ??= this.#obtain(signal)
      .then((lease) => (this.#lease = lease))
      .finally(() => (this.#pending = undefined));
    try {
      return (await until(signal, this.#pending)).token;
    } catch (error) {
      // The call that began the login gave up, and this one has not.
      if (!signal.aborted && toKmsError(error).code === 'ERR_ABORTED') return this.get(signal);
      throw error;
    }
  }

  /** Forgets `token`, unless another call has replaced it already. */
  drop(token: string | undefined = this.#lease?.token): void {
    if (this.#lease?.token === token) this.#lease = undefined;
  }

  async #obtain(signal: AbortSignal): Promise<Lease> {
    const { token, tokenFile } = this.#options;
    if (token) return { token, replaceAt: Infinity };
    return tokenFile ? readToken(tokenFile) : this.#logIn(signal);
  }

  async #logIn(signal: AbortSignal): Promise<Lease> {
    const { roleId, secretId, approleMount = 'approle' } = this.#options;
    const body = { role_id: roleId, secret_id: secretId };
    const request: Request = { method: 'POST', path: `auth/${approleMount}/login`, body };
    const began = Date.now();
    const reply = await this.#connection.send(request, undefined, signal);
    if (reply.status !== 200) {
      const error = translateReply(request, reply);
      if (error.reason || error.code === 'ERR_CONFIG') throw error;
      const cause = `the login was refused; check roleId, secretId and approleMount (HTTP ${reply.status})`;
      throw unavailable('credentials', failure(request, cause));
    }
    const { client_token: token, lease_duration: seconds } = fieldsOf(reply.body.auth);
    if (typeof token !== 'string' || !tokenPattern.test(token)) throw badReply(request);
    const expires = typeof seconds === 'number' && seconds > 0;
    return { token, replaceAt: expires ? began + seconds * 1000 * LEASE_SHARE : Infinity };
  }
}

async function readToken(path: string): Promise<Lease> {
  // An agent may be late in writing the file, so this is a failure that can pass.
  const text = await readTextFile(path, 'the token file').catch((error: unknown) => {
    throw unavailable('credentials', toKmsError(error).message);
  });
  const token = text.trim();
  if (tokenPattern.test(token)) return { token, replaceAt: Date.now() + FILE_LIFETIME_MS };
  throw unavailable('credentials', `the token file ${quote(path)} must hold one token and nothing else`);
}
