// A device encrypts a reading that only the server can open. Run: node examples/devices.js
import { KMSIntegrationService } from 'polykms';
import { openKeyrings } from 'polykms/keyrings';
import { seal } from './webcrypto-seal.js';

// The server. A real one has cloud providers and a store that lasts.
const kms = new KMSIntegrationService({ providers: { local: { ephemeral: true } } });
await kms.generateKey('master');
const keyrings = await openKeyrings(kms, { store: 'sqlite::memory:' });
const ring = await keyrings.createPublic('sensors', { keyId: 'master' });
const published = JSON.stringify(await ring.publicKey());

// The device, which knows only what was published.
const context = { device: 'greenhouse-7' };
const sealed = await seal(JSON.parse(published), '21.5 °C', context);
console.log(`The device sends ${sealed.slice(0, 40)}… (${sealed.length} characters)`);

// The server again.
console.log(`The server reads ${await ring.decrypt(sealed, { context })}`);
await keyrings.close();
await kms.close();
