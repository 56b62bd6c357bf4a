import assert from 'node:assert/strict';
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { checkWhole, context, ours, theirs } from './contestants.js';
import { interleave, timeEach } from './measure.js';

const key = randomBytes(32);

function bareEncrypt(data) {
  const iv = randomBytes(12);
  const cipher = createCipheriv('aes-256-gcm', key, iv);
  return Buffer.concat([iv, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
}

function bareDecrypt(sealed) {
  const decipher = createDecipheriv('aes-256-gcm', key, sealed.subarray(0, 12));
  const data = decipher.update(sealed.subarray(12, -16));
  decipher.setAuthTag(sealed.subarray(-16)).final();
  return data;
}

export default async function small({ quick }) {
  const { kms, stop } = await ours();
  const sdk = theirs();
  const data = randomBytes(1024);
  const { ciphertext } = await kms.encrypt('orders', data, { context });
  const [message, sealed] = [await sdk.encrypt(data), bareEncrypt(data)];

  const work = {
    encrypt: [
      () => kms.encrypt('orders', data, { context }),
      () => sdk.encrypt(data),
      () => bareEncrypt(data),
    ],
    decrypt: [
      () => kms.decrypt('orders', ciphertext, { context }),
      () => sdk.decrypt(message),
      () => bareDecrypt(sealed),
    ],
  };
  const rows = [];
  for (const [name, [our, their, bare]] of Object.entries(work)) {
    const contestants = {
      ours: () => timeEach(5000, our),
      sdk: () => timeEach(500, their),
      bare: () => timeEach(5000, bare),
    };
    await interleave(3, contestants);
    const { median, ratio } = await interleave(quick ? 3 : 21, contestants);
    const micros = (who) => `${who} ${(median(who) * 1000).toFixed(1)} µs`;
    rows.push(
      {
        work: `1 KiB ${name}, rate against the SDK`,
        ratio: ratio('sdk', 'ours'),
        target: 10,
        detail: `${micros('ours')}, ${micros('sdk')}`,
      },
      {
        work: `1 KiB ${name}, rate against bare AES-GCM`,
        ratio: ratio('bare', 'ours'),
        detail: micros('bare'),
      },
    );
  }

  // The calls that were timed give the right bytes, and both caches were warm.
  const [written, read] = [await work.encrypt[0](), await work.decrypt[0]()];
  checkWhole(written);
  assert.deepEqual([written.cached, read.cached], [true, true]);
  assert.ok(sdk.misses() < 10, `the SDK's cache missed ${sdk.misses()} times`);
  for (const plaintext of [
    read.plaintext,
    (await kms.decrypt('orders', written.ciphertext, { context })).plaintext,
    (await sdk.decrypt(message)).plaintext,
    bareDecrypt(sealed),
  ]) {
    assert.deepEqual(plaintext, data);
  }
  await stop();
  return rows;
}
