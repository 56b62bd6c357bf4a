// Adds one to the secret "counter" a number of times, by compare-and-set, and prints the versions that it wrote.
import { once } from 'node:events';
import { KMSIntegrationService } from '../../dist/index.js';
import { openSecrets } from '../../dist/secrets/index.js';

const { providers, store, times } = JSON.parse(process.argv[2]);
const kms = new KMSIntegrationService({ providers });
const secrets = await openSecrets(kms, { store, keyId: 'main', timeout: 30_000 });
console.error('ready');
await once(process.stdin.resume(), 'end');

const written = [];
while (written.length < times) {
  const { value = 0, version = 0 } = (await secrets.lookup('counter')) ?? {};
  try {
    written.push((await secrets.put('counter', value + 1, { ifVersion: version })).version);
  } catch (error) {
    if (error.code !== 'ERR_CONFLICT') throw error;
  }
}
console.log(JSON.stringify(written));
await kms.close();
