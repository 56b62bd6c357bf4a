import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { checkWhole, context, ours, theirs } from './contestants.js';
import { interleave } from './measure.js';

/** What a file stream reads at a time. */
const CHUNK = 64 * 1024;
/** The size of our frames. */
const FRAME = 128 * 1024;

/** Milliseconds to pass `chunks` through `stream`, which must give at least `length` bytes. */
async function timeStream(chunks, stream, length, keep = () => {}) {
  let received = 0;
  const sink = new Writable({
    write(chunk, _, done) {
      keep(chunk);
      received += chunk.length;
      done();
    },
  });
  const started = performance.now();
  await pipeline(Readable.from(chunks, { objectMode: false }), stream, sink);
  const elapsed = performance.now() - started;
  if (received < length) throw new Error(`a stream gave ${received} of ${length} bytes`);
  if (stream.details?.providers) checkWhole(stream.details);
  return elapsed;
}

/** Untimed. The plaintext is `chunk`, over and over. */
async function checkOpens(chunks, stream, length, chunk) {
  let offset = 0;
  await timeStream(chunks, stream, length, (piece) => {
    for (let at = 0; at < piece.length;) {
      const expected = chunk.subarray(offset % CHUNK).subarray(0, piece.length - at);
      if (!expected.equals(piece.subarray(at, (at += expected.length))))
        throw new Error('a stream gave other bytes');
      offset += expected.length;
    }
  });
}

/** A stream's output, cut as a file stream would read it back, which is not at its frames. */
async function stored(chunks, stream, length) {
  const whole = Buffer.allocUnsafeSlow(length + length / 64);
  let end = 0;
  await timeStream(chunks, stream, length, (piece) => (end += piece.copy(whole, end)));
  return Array.from({ length: Math.ceil(end / CHUNK) }, (_, i) =>
    whole.subarray(i * CHUNK, Math.min(end, (i + 1) * CHUNK)),
  );
}

export default async function streams({ quick }) {
  const length = quick ? 2 ** 25 : 2 ** 30;
  const plain = Array(length / CHUNK).fill(randomBytes(CHUNK));
  const [key, iv] = [randomBytes(32), randomBytes(12)];
  const { kms, stop } = await ours();
  const sdk = theirs();

  let cipher;
  const encrypting = {
    ours: () => kms.encryptStream('orders', { context }),
    bare: () => (cipher = createCipheriv('aes-256-gcm', key, iv)),
    sdk: () => sdk.encryptStream(length),
    equal: () => sdk.encryptStream(length, { frameLength: FRAME }),
  };
  const decrypting = {
    ours: () => kms.decryptStream('orders', { context }),
    bare: () => createDecipheriv('aes-256-gcm', key, iv).setAuthTag(cipher.getAuthTag()),
    sdk: sdk.decryptStream,
    equal: sdk.decryptStream,
  };

  const rows = [];
  for (const [name, makers] of Object.entries({ encrypt: encrypting, decrypt: decrypting })) {
    const inputFor = async (who) => {
      if (name === 'encrypt') return plain;
      const chunks = await stored(plain, encrypting[who](), length);
      await checkOpens(chunks, decrypting[who](), length, plain[0]);
      return chunks;
    };
    const ourInput = await inputFor('ours');
    for (const [rival, label, target, rounds] of [
      ['bare', 'bare AES-GCM', 0.7, 9],
      ['sdk', 'the SDK', 8, 3],
      ['equal', 'the SDK at our frame size', undefined, 3],
    ]) {
      const input = await inputFor(rival);
      const { median, ratio } = await interleave(rounds, {
        ours: () => timeStream(ourInput, makers.ours(), length),
        rival: () => timeStream(input, makers[rival](), length),
      });
      const rate = (who) => `${(length / 2 ** 20 / (median(who) / 1000)).toFixed(0)} MiB/s`;
      const work = `${length / 2 ** 20} MiB stream ${name}, rate against ${label}`;
      rows.push({
        work,
        ratio: ratio('rival', 'ours'),
        target,
        detail: `${rate('ours')} and ${rate('rival')}`,
      });
    }
  }
  await stop();
  return rows;
}
