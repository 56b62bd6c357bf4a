import Opossum from 'opossum';

export type BreakerState = 'CLOSED' | 'OPEN' | 'HALF_OPEN';

export interface BreakerStatus {
  readonly state: BreakerState;
  /** Failures in a row. */
  readonly failureCount: number;
  /** Milliseconds since the epoch, or null before the first failure. */
  readonly lastFailureTime: number | null;
}

/** What a call showed of the provider's health. A refused key or a caller's abort shows nothing. */
export type Verdict = 'success' | 'failure' | 'none';

export interface Permit {
  readonly isTrial: boolean;
  settle(verdict: Verdict): Promise<void>;
}

const FAILED = new Error('the provider failed');

/**
 * opossum holds the state and the recovery timer, and is given each call's verdict, not the call. That
 * way it never sees a key, and a call without a verdict can stay out of it: opossum would count a filtered
 * error as a success, and close on it.
 */
export class CircuitBreaker {
  readonly #opossum: Opossum<[boolean], void>;
  #state: BreakerState = 'CLOSED';
  #changes = 0;
  #failureCount = 0;
  #lastFailureTime: number | null = null;
  #trialRunning = false;

  constructor(
    { failureThreshold, recoveryTimeout }: { failureThreshold: number; recoveryTimeout: number },
    onChange: (state: BreakerState, previous: BreakerState) => void,
  ) {
    this.#opossum = new Opossum(
      (succeeded: boolean) => (succeeded ? Promise.resolve() : Promise.reject(FAILED)),
      {
        timeout: false,
        resetTimeout: recoveryTimeout,
        // It opens by failure rate, which a long run of successes dilutes. We count failures in a row.
        volumeThreshold: Number.MAX_SAFE_INTEGER,
        rollingPercentilesEnabled: false,
        enableSnapshots: false,
      },
    );
    const enter = (state: BreakerState) => (): void => {
      const previous = this.#state;
      this.#state = state;
      this.#changes++;
      onChange(state, previous);
    };
    this.#opossum.on('open', enter('OPEN')).on('halfOpen', enter('HALF_OPEN')).on('close', enter('CLOSED'));
    this.#opossum.on('failure', () => {
      if (this.#failureCount >= failureThreshold) this.#opossum.open();
    });
  }

  getState(): BreakerStatus {
    return { state: this.#state, failureCount: this.#failureCount, lastFailureTime: this.#lastFailureTime };
  }

  get admits(): boolean {
    return this.#state === 'CLOSED' || (this.#state === 'HALF_OPEN' && !this.#trialRunning);
  }

  admit(): Permit | undefined {
    if (!this.admits) return undefined;
    const isTrial = this.#state === 'HALF_OPEN';
    const changes = this.#changes;
    if (isTrial) this.#trialRunning = true;
    return {
      isTrial,
      settle: async (verdict) => {
        if (verdict === 'failure') this.#lastFailureTime = Date.now();
        // A call from before the last change of state is not the trial, and must not pass for it.
        if (verdict !== 'none' && changes === this.#changes) {
          this.#failureCount = verdict === 'success' ? 0 : this.#failureCount + 1;
          await this.#opossum.fire(verdict === 'success').catch(() => {});
        }
        if (isTrial) this.#trialRunning = false;
      },
    };
  }

  shutdown(): void {
    this.#opossum.shutdown();
  }
}
