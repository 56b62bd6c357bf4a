import { createHash } from 'node:crypto';

/** Bytes that depend only on `label`, so that a plaintext need not be kept to be checked. */
export const bytesFor = (label, length) =>
  createHash('shake128', { outputLength: length }).update(String(label)).digest();

/** Choices that depend only on `label`. */
export function choices(label) {
  let count = 0;
  const fraction = () => bytesFor(`${label} ${count++}`, 4).readUInt32BE() / 2 ** 32;
  const between = (least, most) => least + Math.floor(fraction() * (most - least + 1));
  return {
    between,
    chance: (probability) => fraction() < probability,
    oneOf: (items) => items[between(0, items.length - 1)],
    /** Deals every item once before it deals any again. */
    *deck(items) {
      for (;;) {
        for (const left = [...items]; left.length > 0;) yield left.splice(between(0, left.length - 1), 1)[0];
      }
    },
  };
}
