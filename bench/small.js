import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { context, ours, theirs } from './contestants.js';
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
  await stop();
  return rows;
}
