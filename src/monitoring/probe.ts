import type { BreakerState } from '../breaker/circuit-breaker.js';
import { unwrapCopy, wrapCopy } from '../breaker/copies.js';
import type { GuardedProvider } from '../breaker/guarded-provider.js';
import { serializeContext } from '../context.js';
import { KEY_NAME } from '../envelope/format.js';
import { type ErrorCode, type KmsError, toKmsError, unavailable, type UnavailableReason } from '../errors.js';
import { randomKey, wipe } from '../key-bytes.js';

export interface ProviderHealth {
  readonly status: 'healthy' | 'unhealthy';
  /** What was tried. `ping` shows only that the provider answers, and `none` only the breaker's state. */
  readonly probe: 'wrap-unwrap' | 'wrap' | 'ping' | 'none';
  /** Says why the probe used no key. */
  readonly note?: string;
  readonly breaker: BreakerState;
  /** Milliseconds. */
  readonly latency: number;
  readonly error?: string;
  readonly code?: ErrorCode;
  readonly reason?: UnavailableReason;
}

/** One provider's probe, which starts when it is made. */
export class Probe {
  readonly done: Promise<void>;
  readonly #started = performance.now();
  readonly #kind: Pick<ProviderHealth, 'probe' | 'note'>;
  #result: ProviderHealth | undefined;
  #wrapped = false;

  constructor(
    readonly provider: GuardedProvider,
    keyId: string | undefined,
  ) {
    const { adapter, entry, breaker } = provider;
    const why = entry.writes ? 'there is no healthKey and no key in use' : 'it is never written to';
    let work = Promise.resolve();
    if (keyId !== undefined && entry.writes) {
      this.#kind = { probe: adapter.writeOnly ? 'wrap' : 'wrap-unwrap' };
      work = this.#roundTrip(keyId);
    } else if (adapter.ping) {
      this.#kind = { probe: 'ping', note: `${why}, so this shows only that it answers` };
      work = provider.call('ping', (signal) => adapter.ping!(signal));
    } else {
      this.#kind = { probe: 'none', note: `${why}, and it has no ping, so this shows only its breaker` };
      if (breaker.getState().state === 'OPEN')
        work = Promise.reject(unavailable('breaker-open', 'its circuit breaker is open'));
    }
    this.done = work
      .then(() => undefined, toKmsError)
      .then((error) => void (this.#result = this.#describe(error)));
  }

  get health(): ProviderHealth {
    return this.#result ?? this.#describe(unavailable('timeout', 'it has not answered yet'));
  }

  /** Whether a write would get a copy here. It would under a role that may only encrypt. */
  get writable(): boolean {
    const { status, code } = this.health;
    return (
      this.provider.entry.writes && (status === 'healthy' || (this.#wrapped && code === 'ERR_ACCESS_DENIED'))
    );
  }

  #describe(error: KmsError | undefined): ProviderHealth {
    return {
      status: error ? 'unhealthy' : 'healthy',
      ...(error && { error: error.message, code: error.code }),
      ...(error?.reason && { reason: error.reason }),
      ...this.#kind,
      breaker: this.provider.breaker.getState().state,
      latency: Math.round((performance.now() - this.#started) * 10) / 10,
    };
  }

  async #roundTrip(keyId: string): Promise<void> {
    const context = { [KEY_NAME]: keyId };
    const binding = { keyId, context, aad: serializeContext(context) };
    const sent = randomKey(32);
    let received: Buffer | undefined;
    try {
      const copy = await wrapCopy(this.provider, sent, binding);
      this.#wrapped = true;
      if (this.provider.adapter.writeOnly) return;
      received = await unwrapCopy(this.provider, copy, binding);
      if (!received.equals(sent))
        throw unavailable('bad-reply', 'it unwrapped another key than it had wrapped');
    } finally {
      wipe(sent);
      wipe(received);
    }
  }
}
