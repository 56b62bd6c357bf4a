import type { AuditEntry } from './entry.js';

type Slot = { -readonly [Field in keyof AuditEntry]: AuditEntry[Field] };

/** The newest entries, in a ring. */
export class RecentEntries {
  readonly #slots: Slot[] = [];
  #next = 0;

  constructor(private readonly capacity: number) {}

  /**
   * Fills an old slot again. Keeping the entry itself would have the collector move each one to the old
   * generation, which costs a tenth of a small operation.
   */
  add(entry: AuditEntry): void {
    const slot = (this.#slots[this.#next] ??= { ...entry });
    this.#next = (this.#next + 1) % this.capacity;
    slot.timestamp = entry.timestamp;
    slot.operation = entry.operation;
    slot.keyId = entry.keyId;
    slot.resource = entry.resource;
    slot.provider = entry.provider;
    slot.status = entry.status;
    slot.error = entry.error;
    slot.code = entry.code;
    slot.userId = entry.userId;
    slot.sessionId = entry.sessionId;
    slot.context = entry.context;
    slot.attempts = entry.attempts;
    slot.duration = entry.duration;
    slot.cached = entry.cached;
    slot.degraded = entry.degraded;
  }

  /** Copies, oldest first. */
  newest(limit: number): AuditEntry[] {
    const { length } = this.#slots;
    const count = Math.min(limit, length);
    return Array.from({ length: count }, (_, index) =>
      structuredClone(this.#slots[(this.#next - count + index + length) % length]!),
    );
  }
}
