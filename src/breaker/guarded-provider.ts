import { setTimeout as sleep } from 'node:timers/promises';
import { aborted, closed, onAbort, until } from '../abort.js';
import { errorName, KmsError, unavailable } from '../errors.js';
import type { KeyRef, Provider } from '../providers/provider.js';
import { type BreakerState, CircuitBreaker, type Verdict } from './circuit-breaker.js';
import { setDeadline } from './deadline.js';

export interface GuardSettings {
  /** For one call, with its credentials and retries. Default: 5000 ms. */
  timeout: number;
  /** Further tries after an outage or throttling. Default: 1. */
  retries: number;
  /** Failures in a row that open the breaker. Default: 5. */
  failureThreshold: number;
  /** How long the breaker stays open before it admits a trial. Default: 60 000 ms. */
  recoveryTimeout: number;
}

/** One entry of the `providers` option, checked. */
export interface ProviderEntry {
  readonly name: string;
  readonly adapter: Provider;
  readonly settings: GuardSettings;
  /** The `keys` option, for this provider. */
  readonly keys: ReadonlyMap<string, readonly string[]>;
  /** False for a provider that is left out of `fallbackOrder`. */
  readonly writes: boolean;
}

export interface GuardObserver {
  called(provider: string, action: string, milliseconds: number, error?: KmsError): void;
  breakerChanged(provider: string, state: BreakerState, previous: BreakerState): void;
}

export interface CallOptions<T> {
  readonly signal?: AbortSignal;
  /** For a call that changes a key: after a lost reply, a second try would change it twice. */
  readonly once?: boolean;
  /** For a call that may generate an RSA key, which can take many seconds. */
  readonly slow?: boolean;
  /** For a call that may create the provider's store. */
  readonly creating?: boolean;
  /** Gets a result that came too late. */
  readonly discard?: (late: T) => void;
}

/** Long enough to type a passphrase. */
const PREPARE_TIMEOUT = 120_000;
const SLOW_TIMEOUT = 30_000;
const FIRST_BACKOFF: Partial<Record<string, number>> = { outage: 20, 'bad-reply': 20, throttled: 100 };

/** A provider behind its deadline, retries and breaker. */
export class GuardedProvider {
  readonly name: string;
  readonly adapter: Provider;
  readonly breaker: CircuitBreaker;
  /** Whether its last call failed, or was given up on after a long silence. Writes wait less for it then. */
  suspect = false;
  readonly #running = new Set<AbortController>();
  #closed = false;
  #prepared = false;

  constructor(
    readonly entry: ProviderEntry,
    private readonly hedgeDelay: number,
    private readonly observer: GuardObserver,
  ) {
    this.name = entry.name;
    this.adapter = entry.adapter;
    this.breaker = new CircuitBreaker(entry.settings, (state, previous) =>
      observer.breakerChanged(this.name, state, previous),
    );
  }

  keyRef(keyId: string): KeyRef {
    return { keyId, mapped: this.entry.keys.get(keyId) ?? [] };
  }

  /** Rejects only with a `KmsError`. */
  async call<T>(
    action: string,
    run: (signal: AbortSignal) => Promise<T>,
    options: CallOptions<T> = {},
  ): Promise<T> {
    if (this.#closed) throw closed();
    if (options.signal?.aborted) throw aborted();
    const permit = this.breaker.admit();
    if (!permit) throw unavailable('breaker-open', 'its circuit breaker is open');

    const controller = new AbortController();
    const forget = onAbort(options.signal, () => controller.abort(aborted()));
    this.#running.add(controller);
    const started = performance.now();
    let failure: KmsError | undefined;
    try {
      const retries = options.once || permit.isTrial ? 0 : this.entry.settings.retries;
      return await this.#run(run, controller, retries, options);
    } catch (error) {
      throw (failure = translate(error, controller.signal));
    } finally {
      forget();
      this.#running.delete(controller);
      const elapsed = performance.now() - started;
      const verdict = verdictOn(failure);
      // Callers that always abort before the deadline would otherwise wait for a silent provider for ever.
      if (failure?.code === 'ERR_ABORTED') this.suspect ||= elapsed > this.hedgeDelay;
      else this.suspect = verdict === 'failure';
      this.observer.called(this.name, action, elapsed, failure);
      await permit.settle(verdict);
    }
  }

  /** Ends its calls. The adapter stays open, since it may be shared. */
  close(): void {
    this.#closed = true;
    for (const controller of this.#running) controller.abort(closed());
    this.breaker.shutdown();
  }

  async #run<T>(
    run: (signal: AbortSignal) => Promise<T>,
    controller: AbortController,
    retries: number,
    { slow, creating = false, discard }: CallOptions<T>,
  ): Promise<T> {
    const { signal } = controller;
    const deadline = (milliseconds: number): (() => void) =>
      setDeadline(milliseconds, () =>
        controller.abort(unavailable('timeout', `no answer in ${milliseconds} ms`)),
      );
    const timeout = Math.max(this.entry.settings.timeout, slow ? SLOW_TIMEOUT : 0);
    // Once started, a provider gets no extra time: a keystore on a dead mount would hold up every write.
    const isStarting = this.adapter.prepare !== undefined && (creating || !this.#prepared);
    let cancel = deadline(isStarting ? PREPARE_TIMEOUT : timeout);
    try {
      if (this.adapter.prepare) await until(signal, Promise.resolve(this.adapter.prepare({ creating })));
      if (isStarting) {
        this.#prepared = true;
        cancel();
        cancel = deadline(timeout);
      }
      for (let attempt = 0; ; attempt++) {
        signal.throwIfAborted();
        try {
          return await until(signal, Promise.resolve(run(signal)), discard);
        } catch (error) {
          const backoff = FIRST_BACKOFF[translate(error, signal).reason ?? ''];
          if (attempt >= retries || !backoff) throw error;
          await until(
            signal,
            sleep(backoff * 2 ** attempt * (0.5 + Math.random() / 2), undefined, { signal }),
          );
        }
      }
    } finally {
      cancel();
    }
  }
}

function translate(error: unknown, signal: AbortSignal): KmsError {
  if (!(error instanceof KmsError)) return unavailable('outage', `the provider failed (${errorName(error)})`);
  // These two end the whole call. From a provider that was closed or gave up by itself, they must not.
  const isItsOwn = (error.code === 'ERR_ABORTED' || error.code === 'ERR_CLOSED') && !signal.aborted;
  return isItsOwn ? unavailable('outage', error.message) : error;
}

function verdictOn(failure: KmsError | undefined): Verdict {
  if (!failure) return 'success';
  return failure.code === 'ERR_PROVIDER_UNAVAILABLE' ? 'failure' : 'none';
}
