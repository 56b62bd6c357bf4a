import fc from 'fast-check';
import { expect } from 'vitest';
import { KmsError } from '../../src/index.js';

/** Time on the processor, which a busy machine does not stretch as it does the clock's. */
function cpuMilliseconds() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Runs `work` on small input. It may succeed or be refused, within bounds. Gives the refusal. */
export async function survives(work) {
  const [time, memory] = [cpuMilliseconds(), process.memoryUsage().arrayBuffers];
  let refusal;
  try {
    await work();
  } catch (error) {
    if (!(error instanceof KmsError)) throw error;
    // Either is a foreign error in a KmsError's clothes.
    expect(error.code, error.message).not.toBe('ERR_INTERNAL');
    expect(error.message).not.toMatch(/the provider failed \(/);
    refusal = error;
  }
  expect(cpuMilliseconds() - time).toBeLessThan(3000);
  expect(process.memoryUsage().arrayBuffers - memory).toBeLessThan(8 * 2 ** 20);
  return refusal;
}

/** How many times as long ten times the size takes, at best. `prepare(size)` gives the work to time. */
export async function costOfTenTimes(size, prepare) {
  const works = [await prepare(size), await prepare(10 * size)];
  const best = [Infinity, Infinity];
  for (let round = 0; round < 3; round++) {
    for (const [index, repeats] of [10, 1].entries()) {
      const started = cpuMilliseconds();
      for (let count = 0; count < repeats; count++) await works[index]();
      best[index] = Math.min(best[index], (cpuMilliseconds() - started) / repeats);
    }
  }
  return best[1] / best[0];
}

function pathsIn(value) {
  if (typeof value !== 'object' || value === null) return [];
  return Object.keys(value).flatMap((key) => [[key], ...pathsIn(value[key]).map((path) => [key, ...path])]);
}

/** Copies of `document` in which one part, at any depth, is one of `values`. */
export function withOneValue(document, values) {
  return fc.tuple(fc.constantFrom(...pathsIn(document)), values).map(([path, value]) => {
    const copy = structuredClone(document);
    path.slice(0, -1).reduce((holder, key) => holder[key], copy)[path.at(-1)] = value;
    return copy;
  });
}
