import { KmsError, unavailable } from '../../errors.js';
import { badReply, failure, translateReply } from './errors.js';
import { Connection, fieldsOf, type Fields, type Reply, type Request } from './http.js';
import type { TransitOptions } from './options.js';
import { Tokens } from './tokens.js';

export const LOOKUP_SELF: Request = { method: 'GET', path: 'auth/token/lookup-self' };
/** Any live token may read this, even one without the default policy. It is not a stable API. */
const VISIBLE_MOUNTS: Request = { method: 'GET', path: 'sys/internal/ui/mounts' };

/** Authenticated requests, with failures in our words. */
export class TransitClient {
  readonly mount: string;
  readonly #connection: Connection;
  readonly #tokens: Tokens;

  constructor(options: TransitOptions) {
    this.mount = options.mount ?? 'transit';
    this.#connection = new Connection(options);
    this.#tokens = new Tokens(options, this.#connection);
  }

  /** Gives the reply's `data`, which is empty where there is no content. */
  async send(request: Request, signal: AbortSignal): Promise<Fields> {
    const reply = await this.#sendWithLiveToken(request, signal);
    if (reply.status === 204) return {};
    if (reply.status !== 200) throw translateReply(request, reply);
    const { data, warnings } = reply.body;
    if (!data) throw badReply(request);
    // Such a ciphertext is bound to no context, and would stop opening once the server is upgraded.
    if (/ignored.*associated_data/.test(JSON.stringify(warnings ?? ''))) {
      throw new KmsError('ERR_UNSUPPORTED', failure(request, 'the server is too old to bind a context'));
    }
    return fieldsOf(data);
  }

  prepare(): Promise<void> {
    return this.#connection.prepare();
  }

  close(): void {
    this.#tokens.drop();
    this.#connection.close();
  }

  /** A dead token and a denied path both get 403, and only the first may count as an outage. */
  async #sendWithLiveToken(request: Request, signal: AbortSignal, dead?: string): Promise<Reply> {
    const token = await this.#tokens.get(signal);
    if (token !== dead) {
      const reply = await this.#connection.send(request, token, signal);
      if (reply.status !== 403 || (await this.#isLive(token, signal))) return reply;
      this.#tokens.drop(token);
      if (dead === undefined) return this.#sendWithLiveToken(request, signal, token);
    }
    throw unavailable('credentials', failure(request, 'the token is wrong, expired or revoked (HTTP 403)'));
  }

  async #isLive(token: string, signal: AbortSignal): Promise<boolean> {
    for (const probe of [LOOKUP_SELF, VISIBLE_MOUNTS]) {
      const reply = await this.#connection.send(probe, token, signal);
      if (reply.status === 200) return true;
      const error = translateReply(probe, reply);
      if (error.reason) throw error;
    }
    return false;
  }
}
