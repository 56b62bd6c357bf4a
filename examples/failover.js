// Encrypts a file under two providers, loses the first, and decrypts with the second: `npm start -- FILE`.
import { createHash, randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { mkdtemp, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { KMSIntegrationService } from 'polykms';

// npm runs scripts in the project's folder, and names the user's own in INIT_CWD.
const file = process.argv[2]
  ? resolve(process.env.INIT_CWD ?? '', process.argv[2])
  : fileURLToPath(new URL('../README.md', import.meta.url));

const folder = await mkdtemp(join(tmpdir(), 'polykms-'));
const encrypted = join(folder, 'message');
const passphrase = randomUUID();
const options = {
  providers: {
    primary: { path: join(folder, 'primary.keystore'), passphrase },
    standby: { path: join(folder, 'standby.keystore'), passphrase },
  },
};
const context = { purpose: 'demo' };
const writer = new KMSIntegrationService(options);
const reader = new KMSIntegrationService(options);
reader.on('failover', ({ causes }) => {
  for (const { provider, message } of causes) console.log(`   ${provider} failed: ${message}`);
});

async function sha256(...streams) {
  const hash = createHash('sha256');
  await pipeline(...streams, hash);
  return hash.digest('hex');
}

try {
  const original = await sha256(createReadStream(file));
  await writer.generateKey('demo');
  const encrypting = writer.encryptStream('demo', { context });
  await pipeline(createReadStream(file), encrypting, createWriteStream(encrypted));
  const { size } = await stat(encrypted);
  console.log(`1. Encrypted ${file} into ${size} bytes.`);
  console.log(`   Its data key has a copy at: ${encrypting.details.providers.join(', ')}`);

  await rm(options.providers.primary.path);
  console.log('2. Took primary away, by deleting its keystore.');

  console.log('3. Decrypting in a new instance, with nothing cached.');
  const decrypting = reader.decryptStream('demo', { context });
  const recovered = await sha256(createReadStream(encrypted), decrypting);
  console.log(`   Decrypted with ${decrypting.details.provider}.`);

  if (recovered !== original) throw new Error('the decrypted data differs from the file');
  console.log(`4. The result is identical to the file (SHA-256 ${recovered.slice(0, 16)}…).`);
} catch (error) {
  console.error(`Failed: ${error.message}`);
  process.exitCode = 1;
} finally {
  await Promise.all([writer.close(), reader.close()]);
  await rm(folder, { recursive: true });
}
