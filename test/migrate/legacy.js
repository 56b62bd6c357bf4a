// Writers of the older formats, which the product only reads.
import { constants, createCipheriv, createHmac, publicEncrypt, randomBytes } from 'node:crypto';

export function gcm(key, plaintext, { ivBytes = 12, aad = '' } = {}) {
  const iv = randomBytes(ivBytes);
  const cipher = createCipheriv(`aes-${key.length * 8}-gcm`, key, iv).setAAD(Buffer.from(aad));
  const ciphertext = Buffer.concat([cipher.update(plaintext), cipher.final()]);
  return { iv, ciphertext, tag: cipher.getAuthTag() };
}

export const SEPARATED = { layout: [{ iv: 12 }, 'tag', 'ciphertext'], separator: ':', encoding: 'hex' };

export function separated(key, plaintext) {
  const { iv, tag, ciphertext } = gcm(key, plaintext);
  return [iv, tag, ciphertext].map((part) => part.toString('hex')).join(':');
}

export const BARE = { layout: [{ iv: 12 }, 'ciphertext', 'tag'], encoding: 'base64' };

export function bare(key, plaintext) {
  const { iv, tag, ciphertext } = gcm(key, plaintext);
  return Buffer.concat([iv, ciphertext, tag]).toString('base64');
}

export function cbc(key, plaintext) {
  const iv = randomBytes(16);
  const cipher = createCipheriv(`aes-${key.length * 8}-cbc`, key, iv);
  return { iv, data: Buffer.concat([cipher.update(plaintext), cipher.final()]) };
}

export const hmac = (key, ...parts) => createHmac('sha256', key).update(Buffer.concat(parts)).digest();

export function fernetToken(key, plaintext) {
  const head = Buffer.alloc(9, Buffer.of(0x80, 0, 0, 0, 0));
  head.writeUInt32BE(Math.floor(Date.now() / 1000), 5);
  const { iv, data } = cbc(key.subarray(16), plaintext);
  const token = Buffer.concat([head, iv, data, hmac(key.subarray(0, 16), head, iv, data)]);
  return token.toString('base64').replaceAll('+', '-').replaceAll('/', '_');
}

export function encString(key, plaintext) {
  const { iv, data } = cbc(key.subarray(0, 32), plaintext);
  return `2.${[iv, data, hmac(key.subarray(32), iv, data)].map((part) => part.toString('base64')).join('|')}`;
}

export function recording(publicKey, plaintext) {
  const key = randomBytes(32);
  const { iv, ciphertext, tag } = gcm(key, plaintext);
  const padding = constants.RSA_PKCS1_OAEP_PADDING;
  const wrapped = publicEncrypt({ key: publicKey, oaepHash: 'sha256', padding }, key);
  return {
    ciphertext: Buffer.concat([ciphertext, tag]),
    details: { type: 'rsa-aes', encrypted_cek: wrapped.toString('base64'), iv: iv.toString('base64') },
  };
}

/** The text with one character changed for another of any encoding. */
export function spoil(text, at) {
  return text.slice(0, at) + (text[at] === '1' ? '2' : '1') + text.slice(at + 1);
}
