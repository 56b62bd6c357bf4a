import type { AuditEntry } from './entry.js';
import type { AuditOptions } from './options.js';

/** Keeps the newest entries in memory. */
export class AuditLog {
  /** Whether a result must wait for its entry. */
  readonly refuses: boolean = false;
  readonly #capacity: number;
  readonly #ring: AuditEntry[] = [];
  #next = 0;

  constructor({ capacity = 10_000 }: AuditOptions) {
    this.#capacity = capacity;
  }

  /** Gives a promise only where the result must wait for it, and be withheld if it rejects. */
  record(entry: AuditEntry): Promise<void> | undefined {
    this.#ring[this.#next] = entry;
    this.#next = (this.#next + 1) % this.#capacity;
    return undefined;
  }

  /** Copies, oldest first. */
  recent(limit: number): AuditEntry[] {
    const { length } = this.#ring;
    const count = Math.min(limit, length);
    return Array.from({ length: count }, (_, index) =>
      structuredClone(this.#ring[(this.#next - count + index + length) % length]!),
    );
  }

  async close(): Promise<void> {}
}
