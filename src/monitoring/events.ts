import type { EventEmitter } from 'node:events';
import type { AuditEntry } from '../audit/entry.js';
import type { SinkName } from '../audit/sink.js';
import type { BreakerState } from '../breaker/circuit-breaker.js';
import { emitWarning, errorName, type ProviderFailure } from '../errors.js';

export interface OperationEvent extends AuditEntry {
  readonly success: boolean;
}

export interface BreakerEvent {
  readonly provider: string;
  readonly state: BreakerState;
  readonly previous: BreakerState;
}

export interface FailoverEvent {
  readonly operation: string;
  readonly keyId: string;
  /** Who served. */
  readonly provider: string;
  /** Why those before it did not. */
  readonly causes: readonly ProviderFailure[];
}

export interface DegradedEvent {
  readonly operation: string;
  readonly keyId: string;
  readonly providers: readonly string[];
  readonly missing: readonly string[];
  readonly causes: readonly ProviderFailure[];
}

export interface AuditFailureEvent {
  readonly sink: SinkName;
  /** How many it did not take. */
  readonly entries: number;
  readonly error: string;
}

export interface KMSEvents {
  operation: [OperationEvent];
  breaker: [BreakerEvent];
  failover: [FailoverEvent];
  degraded: [DegradedEvent];
  auditFailure: [AuditFailureEvent];
}

/** Emits so that a listener which throws or rejects harms neither the operation nor the other listeners. */
export class Announcer {
  readonly #warned = new Set<string>();

  constructor(private readonly emitter: EventEmitter) {}

  /** The event is made only if someone listens. */
  emit<Name extends keyof KMSEvents>(name: Name, make: () => KMSEvents[Name][0]): void {
    if (this.emitter.listenerCount(name) === 0) return;
    const event = Object.freeze(make());
    const failed = (error: unknown): void =>
      this.warnOnce(name, `a listener for "${name}" failed (${errorName(error)})`);
    for (const listener of this.emitter.rawListeners(name)) {
      try {
        const result: unknown = listener.call(this.emitter, event);
        if (result instanceof Promise) result.catch(failed);
      } catch (error) {
        failed(error);
      }
    }
  }

  auditFailed(event: AuditFailureEvent): void {
    this.warnOnce(`audit ${event.sink}`, event.error);
    // Later, so that a listener which makes a call does not enter the sink that is reporting.
    queueMicrotask(() => this.emit('auditFailure', () => event));
  }

  warnOnce(topic: string, message: string): void {
    if (this.#warned.has(topic)) return;
    this.#warned.add(topic);
    emitWarning(message);
  }
}
