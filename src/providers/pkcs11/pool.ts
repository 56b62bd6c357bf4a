import { KmsError } from '../../errors.js';
import { wipe } from '../../key-bytes.js';
import { aborted, until } from '../../abort.js';
import { Session } from './session.js';
import type { Token } from './token.js';

/** Lends out up to `size` sessions. Further calls wait in order. */
export class SessionPool {
  /** A stack, so that a session which is open already goes out before one that never was. */
  readonly #idle: Session[];
  readonly #waiting = new Set<(outcome: Session | KmsError) => void>();
  #closed = false;

  constructor(token: Token, size: number) {
    this.#idle = Array.from({ length: size }, () => new Session(token));
  }

  /** A call into the library cannot be interrupted. A task that is given up keeps its session until it ends. */
  async use<T>(signal: AbortSignal, task: (session: Session) => Promise<T>): Promise<T> {
    const session = await this.#take(signal);
    const work = session.run(task).finally(() => this.#release(session));
    return until(signal, work, (late) => late instanceof Uint8Array && wipe(late));
  }

  /** Busy sessions close when their tasks end, and are not waited for: they may hang. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const settle of this.#waiting) settle(closed());
    await Promise.all(this.#idle.splice(0).map((session) => session.close()));
  }

  async #take(signal: AbortSignal): Promise<Session> {
    if (this.#closed) throw closed();
    if (signal.aborted) throw aborted();
    return (
      this.#idle.pop() ??
      new Promise((resolve, reject) => {
        const giveUp = (): void => settle(aborted());
        const settle = (outcome: Session | KmsError): void => {
          this.#waiting.delete(settle);
          signal.removeEventListener('abort', giveUp);
          if (outcome instanceof Session) resolve(outcome);
          else reject(outcome);
        };
        this.#waiting.add(settle);
        signal.addEventListener('abort', giveUp);
      })
    );
  }

  #release(session: Session): void {
    const [next] = this.#waiting;
    if (next) next(session);
    else if (this.#closed) void session.close();
    else this.#idle.push(session);
  }
}

function closed(): KmsError {
  return new KmsError('ERR_CLOSED', 'the PKCS#11 provider is closed');
}
