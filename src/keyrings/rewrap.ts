import { KmsError, quote, toKmsError } from '../errors.js';
import type { Caller } from './custody.js';
import type { Identity } from './records.js';
import type { Runtime } from './runtime.js';

/** Goes on past a version that fails, and throws at the end, so that no caller takes a part for the whole. */
export async function rewrapAll(
  { records, custody, lifecycle }: Runtime,
  ring: Identity,
  caller: Caller,
): Promise<void> {
  const done = new Set<string>();
  const failures: KmsError[] = [];
  // Other processes may add or repair versions meanwhile.
  for (;;) {
    const { versions } = await records.fresh(ring, caller.signal);
    const left = [...versions.values()].filter(({ id }) => !done.has(id));
    if (left.length === 0) break;
    for (const version of left) {
      try {
        const wrapping = await custody.rewrap(ring, version, caller);
        if (await lifecycle.replaceWrapping(ring, version, wrapping, caller)) done.add(version.id);
      } catch (cause) {
        const error = toKmsError(cause);
        if (endsAllWork(error)) throw error;
        failures.push(error);
        done.add(version.id);
      }
    }
  }
  throwFirst(
    failures,
    `${failures.length} of ${done.size} versions of the keyring ${quote(ring.name)} were not rewrapped`,
  );
}

export function endsAllWork({ code }: KmsError): boolean {
  return code === 'ERR_ABORTED' || code === 'ERR_CLOSED' || code === 'ERR_STORE_UNAVAILABLE';
}

export function throwFirst([first]: KmsError[], summary: string): void {
  if (first)
    throw new KmsError(first.code, `${summary}: ${first.message}`, {
      reason: first.reason,
      causes: first.causes,
    });
}
