import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2;
}

/** Milliseconds for each of `count` calls in a row. */
export async function timeEach(count, call) {
  const started = performance.now();
  for (let index = 0; index < count; index++) await call();
  return (performance.now() - started) / count;
}

/**
 * Runs every contestant in each round, starting with another one each time. A ratio or a difference is the
 * median of the rounds' own, so that a change in the machine's speed meets both sides.
 */
export async function interleave(rounds, contestants) {
  const names = Object.keys(contestants);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + turn) % names.length];
      samples[name].push(await contestants[name]());
    }
  }
  return {
    median: (name) => median(samples[name]),
    ratio: (a, b) => median(samples[a].map((value, round) => value / samples[b][round])),
    difference: (a, b) => median(samples[a].map((value, round) => value - samples[b][round])),
  };
}

/** Runs a script of this folder in a process of its own, and gives the JSON that it prints. */
export async function inOwnProcess(script, ...args) {
  const path = fileURLToPath(new URL(script, import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, ['--expose-gc', path, ...args.map(String)]);
  return JSON.parse(stdout);
}
