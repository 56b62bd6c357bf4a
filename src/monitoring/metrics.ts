import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import type { BreakerState } from '../breaker/circuit-breaker.js';
import type { ErrorCode, KmsError } from '../errors.js';

/** What the gauges read when they are scraped. */
export interface GaugeSource {
  providers(): { name: string; state: BreakerState; up: boolean }[];
  cacheSize(): number;
}

const OPERATION_BUCKETS = [0.0001, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60];
const CALL_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];
const STATE_VALUES: Record<BreakerState, number> = { CLOSED: 0, HALF_OPEN: 1, OPEN: 2 };
const ERROR_CLASSES: Partial<Record<ErrorCode, string>> = {
  ERR_ACCESS_DENIED: 'denied',
  ERR_KEY_NOT_FOUND: 'key-missing',
  ERR_KEY_DISABLED: 'key-disabled',
  ERR_INVALID_CIPHERTEXT: 'bad-ciphertext',
  ERR_CONFIG: 'config',
};

/** Instances that share a registry share its series: counts add up, and a gauge shows the worst of them. */
const sourcesByRegistry = new WeakMap<Registry, Set<GaugeSource>>();

/** Every label's values come from the configuration or from our own code, never from a caller. */
export class Metrics {
  readonly #registry: Registry;
  readonly #source: GaugeSource;
  readonly #sources: Set<GaugeSource>;
  readonly #counters;
  readonly #operationSeconds: Histogram;
  readonly #callSeconds: Histogram;

  constructor(registry: Registry, source: GaugeSource) {
    this.#registry = registry;
    this.#source = source;
    this.#sources = sourcesByRegistry.get(registry) ?? new Set();
    sourcesByRegistry.set(registry, this.#sources.add(source));

    const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
      this.#shared(`${name}_total`, (common) => new Counter({ ...common, help, labelNames }));
    const histogram = (name: string, help: string, buckets: number[], ...labelNames: string[]): Histogram =>
      this.#shared(
        `${name}_duration_seconds`,
        (common) => new Histogram({ ...common, help, buckets, labelNames }),
      );

    this.#counters = {
      operations: counter('operations', 'Operations, by outcome.', 'operation', 'status'),
      operationErrors: counter('operation_errors', 'Failed operations, by error code.', 'code'),
      calls: counter(
        'provider_calls',
        'Calls to providers. A call includes its retries.',
        'provider',
        'action',
      ),
      callErrors: counter('provider_errors', 'Failed calls to providers, by class.', 'provider', 'class'),
      breakerChanges: counter('breaker_changes', 'Changes of a breaker, by new state.', 'provider', 'state'),
      failovers: counter(
        'failovers',
        'Operations that passed over this provider and were served by a later one.',
        'provider',
      ),
      hedges: counter(
        'hedges',
        'Times this provider was asked because the one before it was silent.',
        'provider',
      ),
      degradedWrites: counter('degraded_writes', 'Writes with a copy missing.'),
      missingCopies: counter('missing_copies', "Writes without this provider's copy.", 'provider'),
      cacheHits: counter('cache_hits', 'Operations served by a cached data key.'),
      cacheMisses: counter('cache_misses', 'Operations that had to wait for a data key.'),
      auditFailures: counter('audit_failures', 'Audit entries that a sink did not take.'),
    };
    this.#operationSeconds = histogram(
      'operation',
      'How long operations took.',
      OPERATION_BUCKETS,
      'operation',
    );
    this.#callSeconds = histogram(
      'provider_call',
      'How long calls to providers took.',
      CALL_BUCKETS,
      'provider',
      'action',
    );
    this.#addGauges();

    // A series that starts above zero shows no increase, and an alert would miss its first events.
    const { failovers, hedges, missingCopies, breakerChanges } = this.#counters;
    for (const { name: provider } of source.providers()) {
      for (const each of [failovers, hedges, missingCopies]) each.inc({ provider }, 0);
      for (const state of Object.keys(STATE_VALUES))
        breakerChanges.inc({ provider, state: state.toLowerCase() }, 0);
    }
  }

  operation(operation: string, milliseconds: number, error: KmsError | undefined): void {
    this.#counters.operations.inc({ operation, status: error ? 'failure' : 'success' });
    this.#operationSeconds.observe({ operation }, milliseconds / 1000);
    if (error) this.#counters.operationErrors.inc({ code: error.code });
  }

  cacheLookup(hit: boolean): void {
    (hit ? this.#counters.cacheHits : this.#counters.cacheMisses).inc();
  }

  providerCall(provider: string, action: string, milliseconds: number, error?: KmsError): void {
    this.#counters.calls.inc({ provider, action });
    this.#callSeconds.observe({ provider, action }, milliseconds / 1000);
    if (!error || error.code === 'ERR_ABORTED' || error.code === 'ERR_CLOSED') return;
    this.#counters.callErrors.inc({ provider, class: error.reason ?? ERROR_CLASSES[error.code] ?? 'other' });
  }

  breakerChanged(provider: string, state: BreakerState): void {
    this.#counters.breakerChanges.inc({ provider, state: state.toLowerCase() });
  }

  passedOver(provider: string): void {
    this.#counters.failovers.inc({ provider });
  }

  hedged(provider: string): void {
    this.#counters.hedges.inc({ provider });
  }

  degradedWrite(missing: readonly string[]): void {
    this.#counters.degradedWrites.inc();
    for (const provider of missing) this.#counters.missingCopies.inc({ provider });
  }

  auditFailed(): void {
    this.#counters.auditFailures.inc();
  }

  close(): void {
    this.#sources.delete(this.#source);
  }

  #addGauges(): void {
    const sources = this.#sources;
    type Status = ReturnType<GaugeSource['providers']>[number];
    const byProvider = (
      name: string,
      help: string,
      value: (status: Status) => number,
      worst: (a: number, b: number) => number,
    ): void => {
      function collect(this: Gauge): void {
        const values = new Map<string, number>();
        for (const status of [...sources].flatMap((source) => source.providers())) {
          values.set(status.name, worst(value(status), values.get(status.name) ?? value(status)));
        }
        this.reset();
        for (const [provider, each] of values) this.set({ provider }, each);
      }
      this.#shared(name, (common) => new Gauge({ ...common, help, labelNames: ['provider'], collect }));
    };
    byProvider(
      'breaker_state',
      '0 closed, 1 half-open, 2 open.',
      ({ state }) => STATE_VALUES[state],
      Math.max,
    );
    byProvider(
      'provider_up',
      '0 if its breaker is not closed, or its last call or probe failed.',
      ({ up }) => Number(up),
      Math.min,
    );

    function collect(this: Gauge): void {
      this.set([...sources].reduce((sum, source) => sum + source.cacheSize(), 0));
    }
    this.#shared(
      'cache_entries',
      (common) => new Gauge({ ...common, help: 'Data keys in the cache.', collect }),
    );
  }

  #shared<T>(suffix: string, create: (common: { name: string; registers: Registry[] }) => T): T {
    const name = `polykms_${suffix}`;
    return (
      (this.#registry.getSingleMetric(name) as T | undefined) ?? create({ name, registers: [this.#registry] })
    );
  }
}
