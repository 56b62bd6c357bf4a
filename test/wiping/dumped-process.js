// Uses a keystore, and then waits to have its memory read. It is never told what will be searched for.
import { randomBytes, randomFillSync } from 'node:crypto';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { KMSIntegrationService } from '../../dist/index.js';

const { local, closes } = JSON.parse(process.argv[2]);
const kms = new KMSIntegrationService({ providers: { local } });
const through = (stream, bytes) => pipeline(Readable.from([bytes]), stream, buffer);

// Left lying about on purpose, to show that the search finds text.
const decoy = randomBytes(32);
globalThis.decoys = [decoy.toString('hex'), Buffer.concat([Buffer.of(0), decoy]).toString('base64')];

await kms.generateKey('orders');
const streamed = await through(kms.encryptStream('orders'), Buffer.alloc(200_000));
await through(kms.decryptStream('orders'), streamed);
const messages = await Promise.all(
  Array.from({ length: 20 }, async (_, tenant) => {
    const { ciphertext } = await kms.encrypt('orders', 'text', { context: { tenant: `${tenant}` } });
    await kms.decrypt('orders', ciphertext);
    return ciphertext;
  }),
);

// A careful caller keeps its own key off the heap, and wipes it.
const ownKey = randomFillSync(Buffer.from(new ArrayBuffer(32)));
const envelope = await kms.rewrapEnvelope(await kms.envelopeEncrypt(ownKey, 'orders'));
(await kms.envelopeDecrypt(envelope)).dataEncryptionKey.fill(0);
await kms.getProvider('local').encrypt('orders', ownKey);
ownKey.fill(0);
if (closes) await kms.close();

process.send({ decoy, envelope, messages: [streamed.subarray(0, 1024), ...messages] });
await once(process, 'message');
await kms.close();
