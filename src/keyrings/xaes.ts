import { type Cipher, createCipheriv, createDecipheriv } from 'node:crypto';
import { tagMatches } from '../envelope/authenticate.js';
import { TAG_BYTES } from '../envelope/format.js';
import { allocKey, wipe } from '../key-bytes.js';

export const NONCE_BYTES = 24;
const HALF_NONCE = 12;
const BLOCK = 16;

/** XAES-256-GCM, as https://c2sp.org/XAES-256-GCM specifies it. A box is nonce ‖ ciphertext ‖ tag. */
export class Xaes {
  readonly #aes: Cipher;
  /** CMAC's first subkey. */
  readonly #k1 = allocKey(BLOCK);
  readonly #blocks = allocKey(2 * BLOCK);

  /** Keeps no reference to `key`. */
  constructor(key: Uint8Array) {
    this.#aes = createCipheriv('aes-256-ecb', key, null).setAutoPadding(false);
    const l = this.#aes.update(Buffer.alloc(BLOCK));
    for (let i = 0; i < BLOCK; i++) this.#k1[i] = (l[i]! << 1) | ((l[i + 1] ?? 0) >> 7);
    this.#k1[BLOCK - 1]! ^= (l[0]! >> 7) * 0x87;
    wipe(l);
  }

  /** Fills in the box that starts at `at` and already has its nonce. */
  seal(target: Buffer, at: number, plaintext: Uint8Array, aad: Uint8Array): void {
    const key = this.#derive(target, at);
    const cipher = createCipheriv('aes-256-gcm', key, target.subarray(at + HALF_NONCE, at + NONCE_BYTES));
    wipe(key);
    target.set(cipher.setAAD(aad).update(plaintext), at + NONCE_BYTES);
    cipher.final();
    target.set(cipher.getAuthTag(), at + NONCE_BYTES + plaintext.length);
  }

  /** The plaintext of the box that runs from `at` to the end, if it is authentic. */
  open(source: Buffer, at: number, aad: Uint8Array): Buffer | undefined {
    const tagAt = source.length - TAG_BYTES;
    if (tagAt < at + NONCE_BYTES) return undefined;
    const key = this.#derive(source, at);
    const decipher = createDecipheriv('aes-256-gcm', key, source.subarray(at + HALF_NONCE, at + NONCE_BYTES));
    wipe(key);
    const plaintext = decipher.setAAD(aad).update(source.subarray(at + NONCE_BYTES, tagAt));
    if (tagMatches(decipher, source.subarray(tagAt))) return plaintext;
    wipe(plaintext);
    return undefined;
  }

  /** Any later use throws. */
  wipe(): void {
    // This makes OpenSSL clear its key schedule.
    this.#aes.final();
    wipe(this.#k1);
    wipe(this.#blocks);
  }

  #derive(source: Buffer, at: number): Buffer {
    const blocks = this.#blocks;
    const k1 = this.#k1;
    for (let i = 0; i < BLOCK; i++) {
      const byte = i >= 4 ? source[at + i - 4]! : i === 2 ? 0x58 : 0;
      blocks[i] = blocks[BLOCK + i] = byte ^ k1[i]!;
    }
    blocks[1]! ^= 1;
    blocks[BLOCK + 1]! ^= 2;
    return this.#aes.update(blocks);
  }
}
