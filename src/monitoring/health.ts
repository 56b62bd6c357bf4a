import type { BreakerState } from '../breaker/circuit-breaker.js';
import { unwrapCopy, wrapCopy } from '../breaker/copies.js';
import { meetsPolicy, type WritePolicy } from '../breaker/fan-out.js';
import type { GuardedProvider } from '../breaker/guarded-provider.js';
import { serializeContext } from '../context.js';
import { KEY_NAME } from '../envelope/format.js';
import { type ErrorCode, type KmsError, unavailable, type UnavailableReason } from '../errors.js';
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

export interface HealthReport {
  /** `unhealthy` means that the write policy cannot be met. */
  readonly overallStatus: 'healthy' | 'degraded' | 'unhealthy';
  readonly healthyProviders: number;
  readonly totalProviders: number;
  /** In fallback order. */
  readonly results: Readonly<Record<string, ProviderHealth>>;
  readonly timestamp: string;
}

/** However often it is asked, a provider sees one probe in this many milliseconds. */
const FRESH_FOR = 1000;
/** A probe's verdict stops counting after this long, since nothing may be probing any more. */
const TRUSTED_FOR = 60_000;

/** Probes the providers through their breakers, so that a probe can be the trial that closes one. */
export class HealthChecker {
  #inUse: { keyId: string; written: boolean } | undefined;
  #running: Promise<HealthReport> | undefined;
  #last: { report: HealthReport; at: number } | undefined;
  #stale = false;

  constructor(
    private readonly providers: readonly GuardedProvider[],
    private readonly policy: WritePolicy,
    private readonly healthKey: string | undefined,
  ) {}

  async check(): Promise<HealthReport> {
    const last = this.#last;
    if (last && !this.#stale && performance.now() - last.at < FRESH_FOR) return structuredClone(last.report);
    this.#running ??= this.#probeAll().finally(() => (this.#running = undefined));
    return structuredClone(await this.#running);
  }

  /** A key that is written with makes the better probe, since the process surely may wrap with it. */
  used(keyId: string, written: boolean): void {
    const before = this.#inUse;
    if (before && ((before.written && !written) || (before.keyId === keyId && before.written === written)))
      return;
    if (!before) this.invalidate();
    this.#inUse = { keyId, written };
  }

  invalidate(): void {
    this.#stale = true;
  }

  /** What is known without a probe. */
  statuses(): { name: string; state: BreakerState; up: boolean }[] {
    const last =
      this.#last && performance.now() - this.#last.at < TRUSTED_FOR ? this.#last.report : undefined;
    return this.providers.map(({ name, breaker, suspect }) => {
      const { state } = breaker.getState();
      // Later calls say more about an outage than the probe does, but nothing about the probe's key.
      const probed = last?.results[name];
      const refused = probed?.code !== undefined && (!probed.reason || probed.reason === 'bad-reply');
      return { name, state, up: state === 'CLOSED' && !suspect && !refused };
    });
  }

  async #probeAll(): Promise<HealthReport> {
    const inUse = this.healthKey === undefined ? this.#inUse : undefined;
    const keyId = this.healthKey ?? inUse?.keyId;
    let results = await Promise.all(this.providers.map((provider) => probe(provider, keyId)));

    // A tenant's key that was retired, or a role that may only read, must not take the service out of rotation.
    const refusals = ['ERR_KEY_DISABLED', 'ERR_KEY_NOT_FOUND', inUse?.written ? '' : 'ERR_ACCESS_DENIED'];
    const answers = results.filter(
      ({ note, code }, index) =>
        !note && code !== 'ERR_PROVIDER_UNAVAILABLE' && this.providers[index]!.adapter.createKey,
    );
    if (inUse && answers.length > 0 && answers.every(({ code }) => code && refusals.includes(code))) {
      if (this.#inUse === inUse) this.#inUse = undefined;
      results = await Promise.all(this.providers.map((provider) => probe(provider, undefined)));
    }

    const healthy = this.providers.filter((_, index) => results[index]!.status === 'healthy');
    const writable = healthy.filter(({ entry }) => entry.writes).map(({ name }) => name);
    const allHealthy = healthy.length === results.length;
    const report: HealthReport = {
      overallStatus: !meetsPolicy(this.policy, writable) ? 'unhealthy' : allHealthy ? 'healthy' : 'degraded',
      healthyProviders: healthy.length,
      totalProviders: results.length,
      results: Object.fromEntries(this.providers.map(({ name }, index) => [name, results[index]!])),
      timestamp: new Date().toISOString(),
    };
    this.#last = { report, at: performance.now() };
    this.#stale = false;
    return report;
  }
}

async function probe(provider: GuardedProvider, keyId: string | undefined): Promise<ProviderHealth> {
  const { adapter, entry, breaker } = provider;
  const started = performance.now();
  let kind: Pick<ProviderHealth, 'probe' | 'note'>;
  let work: Promise<void>;
  if (keyId !== undefined && entry.writes) {
    kind = { probe: adapter.writeOnly ? 'wrap' : 'wrap-unwrap' };
    work = roundTrip(provider, keyId);
  } else {
    const why = entry.writes ? 'there is no healthKey and no key in use' : 'it is never written to';
    if (adapter.ping) {
      kind = { probe: 'ping', note: `${why}, so this shows only that it answers` };
      work = provider.call('ping', (signal) => adapter.ping!(signal));
    } else {
      kind = { probe: 'none', note: `${why}, and it has no ping, so this shows only its breaker` };
      const isOpen = breaker.getState().state === 'OPEN';
      work = isOpen
        ? Promise.reject(unavailable('breaker-open', 'its circuit breaker is open'))
        : Promise.resolve();
    }
  }
  const outcome = await work.then(
    () => ({ status: 'healthy' as const }),
    ({ message, code, reason }: KmsError) => ({
      status: 'unhealthy' as const,
      error: message,
      code,
      ...(reason && { reason }),
    }),
  );
  const latency = Math.round((performance.now() - started) * 10) / 10;
  return { ...outcome, ...kind, breaker: breaker.getState().state, latency };
}

async function roundTrip(provider: GuardedProvider, keyId: string): Promise<void> {
  const context = { [KEY_NAME]: keyId };
  const binding = { keyId, context, aad: serializeContext(context) };
  const sent = randomKey(32);
  let received: Buffer | undefined;
  try {
    const copy = await wrapCopy(provider, sent, binding);
    if (provider.adapter.writeOnly) return;
    received = await unwrapCopy(provider, copy, binding);
    if (!received.equals(sent))
      throw unavailable('bad-reply', 'it unwrapped another key than it had wrapped');
  } finally {
    wipe(sent);
    wipe(received);
  }
}
