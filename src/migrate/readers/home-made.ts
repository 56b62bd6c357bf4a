import { decode } from './encoding.js';
import { textOf } from './reader.js';

const IV_SIZES = [12, 16];
const MIN_SEALED_BYTES = 16;

/**
 * Whether a value shows an IV beside a tag or ciphertext, whatever its recipe: as separated parts, or as JSON.
 * It catches the values of a reader that is missing, or whose recipe is so wrong that it recognizes none.
 */
export function showsIv(value: unknown): boolean {
  const text = textOf(value) ?? '';
  if (text.startsWith('{')) return /"iv"\s*:\s*"[\w+/\\=-]{16}/i.test(text);
  if (!/^[\w+/=:.|$;,-]+$/.test(text)) return false;
  const pieces = text.split(/[:.|$;,]/, 16);
  return (['hex', 'base64', 'base64url'] as const).some((encoding) => {
    const sizes = pieces.map((piece) => decode(piece, encoding)?.length ?? 0);
    const iv = sizes.findIndex((size) => IV_SIZES.includes(size));
    return iv >= 0 && sizes.some((size, at) => at !== iv && size >= MIN_SEALED_BYTES);
  });
}
