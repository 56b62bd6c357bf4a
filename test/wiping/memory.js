import { closeSync, openSync, readFileSync, readSync } from 'node:fs';

/** The writable memory of a child process on Linux, one mapping at a time. */
export function* memoryOf({ pid }) {
  const memory = openSync(`/proc/${pid}/mem`, 'r');
  try {
    for (const line of readFileSync(`/proc/${pid}/maps`, 'utf8').trim().split('\n')) {
      const [range, permissions] = line.split(' ');
      if (!permissions.startsWith('rw')) continue;
      const [start, end] = range.split('-').map((address) => BigInt(`0x${address}`));
      const bytes = Buffer.allocUnsafeSlow(Number(end - start));
      for (let done = 0; done < bytes.length;) {
        done += readSync(memory, bytes, done, bytes.length - done, start + BigInt(done));
      }
      yield bytes;
    }
  } finally {
    closeSync(memory);
  }
}

/** A secret as it may lie in memory. In halves, because an allocator overwrites the start of what is freed. */
export function formsOf(secret) {
  const halves = [secret.subarray(0, 16), secret.subarray(-16)];
  // Base64 has three spellings, by where the bytes start. Their edges depend on the neighbours.
  const base64 = [0, 1, 2].flatMap((shift) =>
    ['base64', 'base64url'].map((alphabet) => secret.subarray(shift + 12, shift + 30).toString(alphabet)),
  );
  const hex = halves[1].toString('hex');
  return { raw: halves, hex: [hex, hex.toUpperCase()], base64: [...new Set(base64)] };
}
