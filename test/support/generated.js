import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import fc from 'fast-check';

const { POLYKMS_TEST_FUZZ_RUNS: runs, POLYKMS_TEST_FUZZ_SEED: seed } = process.env;

// With anything else, fast-check would try no input, and pass.
if (!/^[1-9]\d*$/.test(runs ?? '1'))
  throw new Error('POLYKMS_TEST_FUZZ_RUNS must be a whole number, 1 or more');
if (!/^-?\d+$/.test(seed ?? '1')) throw new Error('POLYKMS_TEST_FUZZ_SEED must be a whole number');

export const isLongRun = runs !== undefined;

/**
 * Checks a property on generated input: the same each time, or in a long run more of it and new. A failure
 * prints its seed. `cost` divides the number of runs, for a property that is slow.
 */
export function forAll(arbitraries, holds, { cost = 1 } = {}) {
  return fc.assert(fc.asyncProperty(...arbitraries, holds), {
    numRuns: Math.ceil(Number(runs ?? 500) / cost),
    ...((seed || !isLongRun) && { seed: Number(seed ?? 1) }),
  });
}

/** Half of all places are near the start, where the lengths and counts are. */
const place = fc.oneof(fc.nat(300), fc.noBias(fc.nat()));
const telling = fc.oneof(
  fc.uint8Array({ minLength: 1, maxLength: 8 }),
  fc.constantFrom(
    [0],
    [1],
    [0, 0],
    [0, 65],
    [255],
    [255, 255],
    [4, 0, 0, 0],
    [127, 255, 255, 255],
    [255, 255, 255, 255],
  ),
);

/** Lists of changes for `edited`. What they insert is drawn from `pieces`. */
export const edits = (pieces = telling) =>
  fc.array(
    fc.oneof(
      fc.record({ at: place, flip: fc.nat(7) }),
      fc.record({ at: place, overwrite: pieces }),
      fc.record({ at: place, insert: pieces }),
      fc.record({ at: place, remove: fc.oneof(fc.integer({ min: 1, max: 64 }), fc.constant(Infinity)) }),
      fc.record({ at: place, repeat: fc.integer({ min: 1, max: 200 }) }),
    ),
    { minLength: 1, maxLength: 4 },
  );

export function edited(original, changes) {
  return changes.reduce((bytes, { at, flip, overwrite, insert, remove = 0, repeat }) => {
    at %= bytes.length + 1;
    if (flip !== undefined) overwrite = [bytes[at] ^ (1 << flip)];
    const added = Buffer.from(overwrite ?? insert ?? (repeat ? bytes.subarray(at, at + repeat) : []));
    return Buffer.concat([
      bytes.subarray(0, at),
      added,
      bytes.subarray(at + (overwrite ? added.length : remove)),
    ]);
  }, original);
}

/**
 * Feeds `bytes` to `stream` in chunks of `sizes`, and then the rest. Gives all that came out, and the error if
 * there was one.
 */
export async function feed(stream, bytes, sizes) {
  let offset = 0;
  const chunks = [...sizes, Infinity].map((size) => bytes.subarray(offset, (offset += size)));
  const pieces = [];
  stream.on('data', (piece) => pieces.push(piece));
  const error = await pipeline(Readable.from(chunks), stream).catch((caught) => caught);
  return { output: Buffer.concat(pieces), error };
}

/** Sizes for `feed`, of which some are empty and some end on or beside a frame's edge. */
export const chunkings = fc.array(
  fc.oneof(
    fc.nat(3),
    fc.nat(100),
    fc.integer({ min: 131_040, max: 131_140 }),
    fc.constantFrom(65_536, 131_072),
    fc.nat(280_000),
  ),
  { maxLength: 60, size: 'max' },
);
export const fineChunkings = fc.array(fc.nat(40), { maxLength: 30, size: 'max' });
