// Encrypts and rotates until it is killed. It prints each token, whose value is its own line's first word.
import { writeSync } from 'node:fs';
import { KMSIntegrationService } from '../../dist/index.js';
import { openKeyrings } from '../../dist/keyrings/index.js';

const { store, providers } = JSON.parse(process.argv[2]);
const keyrings = await openKeyrings(new KMSIntegrationService({ providers }), {
  store,
  refreshInterval: 50,
  timeout: 30_000,
});
const ring = await keyrings.create('shared', {
  keyId: 'master',
  ifAbsent: true,
  rotateAfter: { encryptions: 4 },
});
for (let count = 0; ; count++) {
  const value = `${process.pid}-${count}`;
  writeSync(1, `${value} ${await ring.encrypt(value)}\n`);
  if (count % 7 === 0) await ring.rotate();
  if (count % 5 === 0) await ring.info();
}
