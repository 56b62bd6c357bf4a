import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { copyFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { KMSIntegrationService } from '../../src/index.js';
import { openKeyrings } from '../../src/keyrings/index.js';

/** Keyrings in a store of their own: an empty one, or a copy of the file `from`. */
export async function testKeyrings(from?: URL) {
  const folder = mkdtempSync(join(tmpdir(), 'polykms-fields-'));
  const file = join(folder, 'keyrings.db');
  if (from) copyFileSync(from, file);
  const kms = new KMSIntegrationService({
    providers: { held: { type: 'aes', key: Buffer.alloc(32, 7), namespace: 'test', name: 'fields' } },
  });
  const keyrings = await openKeyrings(kms, { store: `sqlite:${file}` });
  let made = 0;
  return {
    kms,
    keyrings,
    newRing: () => keyrings.create(`ring-${++made}`, { keyId: 'master' }),
    async close() {
      await keyrings.close();
      await kms.close();
      rmSync(folder, { recursive: true });
    },
  };
}

/** A home-made scheme, as a team would have had before: a writer, and a fallback reader for it. */
export function olderScheme() {
  const key = randomBytes(32);
  return {
    encrypt(plaintext) {
      const iv = randomBytes(12);
      const cipher = createCipheriv('aes-256-gcm', key, iv);
      const body = Buffer.concat([cipher.update(plaintext), cipher.final()]);
      return `old:${Buffer.concat([iv, cipher.getAuthTag(), body]).toString('hex')}`;
    },
    recognizes: (value) => typeof value === 'string' && value.startsWith('old:'),
    async decrypt(value) {
      const bytes = Buffer.from(value.slice(4), 'hex');
      const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, 12));
      decipher.setAuthTag(bytes.subarray(12, 28));
      return Buffer.concat([decipher.update(bytes.subarray(28)), decipher.final()]);
    },
  };
}
