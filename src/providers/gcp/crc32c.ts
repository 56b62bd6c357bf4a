const CASTAGNOLI = 0x82f63b78;

/** Node's own CRC-32 has another polynomial. No lookup table, because the bytes may be a key. */
export function crc32c(bytes: Uint8Array): number {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (CASTAGNOLI & -(crc & 1));
  }
  return ~crc >>> 0;
}

/** A checksum field of a request. */
export function checksum(bytes: Uint8Array): { value: number } {
  return { value: crc32c(bytes) };
}

/** Whether a reply's field is there and has its checksum, which the SDK gives as a decimal string. */
export function isIntact(bytes: unknown, field: { value?: unknown } | null | undefined): bytes is Uint8Array {
  return bytes instanceof Uint8Array && bytes.length > 0 && Number(field?.value) === crc32c(bytes);
}
