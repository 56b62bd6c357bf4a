import { randomBytes } from 'node:crypto';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { KMSIntegrationService } from 'polykms';

const providers = Object.fromEntries(['a', 'b', 'c'].map((name) => [name, { key: randomBytes(32), name }]));
const kms = new KMSIntegrationService({ providers });
const MIB = 2 ** 20;

/** The peak growth of resident memory after each GiB, encrypting and decrypting in one pipeline. */
async function stream(mebibytes) {
  const chunk = randomBytes(64 * 1024);
  const context = { tenant: 'acme' };
  await kms.decrypt('orders', (await kms.encrypt('orders', chunk)).ciphertext);
  const before = process.memoryUsage.rss();
  const peaks = [];
  let [left, received, peak] = [(mebibytes * MIB) / chunk.length, 0, 0];
  const source = new Readable({ read: () => source.push(left-- > 0 ? chunk : null) });
  const slow = new Writable({
    write({ length }, _, done) {
      const crossed = Math.floor((received + length) / MIB) > Math.floor(received / MIB);
      received += length;
      if (!crossed) return setImmediate(done);
      peak = Math.max(peak, process.memoryUsage.rss() - before);
      peaks[Math.ceil(Math.floor(received / MIB) / 1024) - 1] = peak / MIB;
      setTimeout(done, 2);
    },
  });
  await pipeline(
    source,
    kms.encryptStream('orders', { context }),
    kms.decryptStream('orders', { context }),
    slow,
  );
  if (received !== mebibytes * MIB) throw new Error(`the stream gave ${received} bytes`);
  return peaks;
}

/** Live and resident memory after each tenth of the calls. Contexts come in turn, so every call evicts a key. */
async function contexts(calls) {
  const data = randomBytes(1024);
  const samples = [];
  for (let pair = 1; pair <= calls / 2; pair++) {
    const context = { tenant: `tenant-${pair % 100_000}` };
    await kms.decrypt('orders', (await kms.encrypt('orders', data, { context })).ciphertext, { context });
    // As a server does between requests. Node frees some native objects only then.
    if (pair % 100 === 0) await new Promise(setImmediate);
    if (pair % (calls / 20) !== 0) continue;
    // Keys lie outside the heap, in buffers that are given back a moment after their owners are collected.
    globalThis.gc();
    await sleep(50);
    globalThis.gc();
    const { heapUsed, external, rss } = process.memoryUsage();
    samples.push({ live: (heapUsed + external) / MIB, resident: rss / MIB });
  }
  return samples;
}

console.log(JSON.stringify(await { stream, contexts }[process.argv[2]](Number(process.argv[3]))));
