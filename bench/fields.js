import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import cloak from '@47ng/cloak';
import { KMSIntegrationService } from '../dist/index.js';
import { openKeyrings } from '../dist/keyrings/index.js';

const VALUE = '0123456789abcdef'.repeat(2);
const ROUNDS = 30;
const CALLS = 4000;

/** Each gives the text back from its token. Only ours binds a context, and is audited and counted. */
function contenders(ring) {
  const options = { context: { table: 'users', id: '42' } };
  // Its quickest way: the key parsed once, and the synchronous calls.
  const cloakKey = cloak.parseKeySync(cloak.generateKey());
  const key = randomBytes(32);
  return {
    async ours() {
      let text;
      for (let call = 0; call < CALLS; call++) {
        text = (await ring.decrypt(await ring.encrypt(VALUE, options), options)).toString();
      }
      return text;
    },
    cloak() {
      let text;
      for (let call = 0; call < CALLS; call++) {
        text = cloak.decryptStringSync(cloak.encryptStringSync(VALUE, cloakKey), cloakKey);
      }
      return text;
    },
    bare() {
      let text;
      for (let call = 0; call < CALLS; call++) {
        const iv = randomBytes(12);
        const cipher = createCipheriv('aes-256-gcm', key, iv);
        const sealed = Buffer.concat([iv, cipher.update(VALUE), cipher.final(), cipher.getAuthTag()]);
        const bytes = Buffer.from(sealed.toString('base64url'), 'base64url');
        const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, 12));
        text = decipher.update(bytes.subarray(12, -16)).toString();
        decipher.setAuthTag(bytes.subarray(-16)).final();
      }
      return text;
    },
  };
}

/** In microseconds for each pair of calls. */
async function measure(run) {
  const [cpuBefore, before] = [process.cpuUsage(), performance.now()];
  if ((await run()) !== VALUE) throw new Error('the value did not come back');
  const { user, system } = process.cpuUsage(cpuBefore);
  return { wall: ((performance.now() - before) * 1000) / CALLS, cpu: (user + system) / CALLS };
}

export default async function fields() {
  const folder = await mkdtemp(join(tmpdir(), 'polykms-bench-'));
  const kms = new KMSIntegrationService({ providers: { local: { ephemeral: true } } });
  const totals = { ours: { wall: 0, cpu: 0 }, cloak: { wall: 0, cpu: 0 }, bare: { wall: 0, cpu: 0 } };
  let keyrings;
  try {
    await kms.generateKey('master');
    keyrings = await openKeyrings(kms, { store: `sqlite:${join(folder, 'polykms.db')}` });
    const runs = Object.entries(contenders(await keyrings.create('bench', { keyId: 'master' })));
    for (let round = -3; round < ROUNDS; round++) {
      // Taking turns to go first spreads the collector's work and the machine's noise.
      runs.push(runs.shift());
      for (const [name, run] of runs) {
        const { wall, cpu } = await measure(run);
        if (round < 0) continue;
        totals[name].wall += wall / ROUNDS;
        totals[name].cpu += cpu / ROUNDS;
      }
    }
  } finally {
    await keyrings?.close();
    await kms.close();
    await rm(folder, { recursive: true, force: true });
  }

  const { ours } = totals;
  const row = (work, other, target) => ({
    work,
    ratio: other.wall / ours.wall,
    target,
    detail: `${ours.wall.toFixed(1)} µs against ${other.wall.toFixed(1)} µs; ${(other.cpu / ours.cpu).toFixed(2)} by CPU time`,
  });
  return [
    row('32-byte token, encrypt and decrypt, against @47ng/cloak', totals.cloak, 1.1),
    row('32-byte token, encrypt and decrypt, against bare AES-GCM', totals.bare, undefined),
  ];
}
