import { Worker } from 'node:worker_threads';
import { errorName, KmsError, quote } from '../../errors.js';
import { loadPeer } from '../load-peer.js';
import type { Cryptoki } from './cryptoki.js';
import { CallFailure } from './errors.js';
import { post, revive, type Answer } from './messages.js';

// A thread needs JavaScript, so this names the built file even where the sources are run directly.
const WORKER = new URL('../../../dist/providers/pkcs11/worker.js', import.meta.url);

/**
 * The library, on a worker thread. The asynchronous calls of pkcs11js would not do: they leave out login
 * and search, and a hung one takes a thread of the pool that files and DNS need.
 */
export class Thread {
  // The program's own flags, such as --input-type, may not suit a worker.
  readonly #worker = new Worker(WORKER, { execArgv: [] });
  /** Answers come in the order of their questions. */
  readonly #waiting: ((answer: Answer) => void)[] = [];
  #ended?: Answer;

  private constructor() {
    this.#worker.on('message', (answer: Answer) => {
      this.#waiting.shift()?.(revive(answer));
      if (this.#waiting.length === 0) this.#worker.unref();
    });
    this.#worker.on('error', (error) => (this.#ended = { failure: errorName(error) }));
    this.#worker.on('exit', () => {
      this.#ended ??= { failure: 'THREAD_ENDED' };
      for (const settle of this.#waiting.splice(0)) settle(this.#ended);
    });
  }

  static async start(module: string): Promise<Thread> {
    const thread = new Thread();
    try {
      await loadPeer('pkcs11js', () => thread.call('require'));
      await thread.call('load', module).catch(() => {
        const advice = 'check that it exists and is a library for this machine';
        throw new KmsError('ERR_CONFIG', `cannot load the PKCS#11 module ${quote(module)}; ${advice}`);
      });
      return thread;
    } catch (error) {
      await thread.stop();
      throw error;
    }
  }

  /** Rejects with a `CallFailure`. Bytes are copied before it returns. */
  async call<Method extends keyof Cryptoki>(
    method: Method,
    ...args: Parameters<Cryptoki[Method]>
  ): Promise<ReturnType<Cryptoki[Method]>> {
    const { result, failure } =
      this.#ended ??
      (await new Promise<Answer>((resolve) => {
        post(this.#worker, { method, args });
        this.#waiting.push(resolve);
        this.#worker.ref();
      }));
    if (failure) throw new CallFailure(method, failure);
    return result as ReturnType<Cryptoki[Method]>;
  }

  async stop(): Promise<void> {
    await this.#worker.terminate();
  }
}
