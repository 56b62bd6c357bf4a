import { z } from 'zod';
import { isKeyId } from '../config/names.js';
import { invalid } from '../envelope/format.js';
import { inspect } from '../envelope/inspect.js';
import { KmsError } from '../errors.js';
import type { Call } from '../operations/call.js';
import { onBehalfOf } from './custody.js';
import { isVersionOf } from './ids.js';
import { isName, POLICY } from './options.js';
import { readKeyrings } from './rows.js';
import type { Runtime } from './runtime.js';

export interface BackupResult {
  /** A message. */
  backup: Buffer;
  /** How many it holds. */
  keyrings: number;
  /** Those that hold a copy of the backup's own data key. */
  providers: string[];
  degraded: boolean;
}

const MARK = 'polykms-backup';
const context = { [MARK]: 'keyrings' };

const id = z.string().regex(/^[\w-]{8}$/);
const whole = z.number().int().min(0);
const times = { createdAt: whole, revokedAt: whole.nullable() };
const version = z.object({
  id: z.string(),
  number: whole,
  envelope: z.string(),
  providers: z.array(z.string()).readonly(),
  degraded: z.boolean(),
  ...times,
  encryptions: whole,
  bytes: whole,
});
const keyring = z
  .object({
    id,
    name: z.string().refine(isName),
    keyId: z.string().refine(isKeyId),
    policy: POLICY,
    ...times,
    versions: z.array(version).min(1),
  })
  .refine((ring) => ring.versions.every((version) => isVersionOf(ring.id, version)));
const contents = z.object({
  version: z.literal(1),
  keyrings: z.array(keyring),
  destroyed: z.array(z.object({ id, destroyedAt: whole })),
});

export type Contents = z.infer<typeof contents>;

/** Versions go in as the envelopes that they are, so a backup gives nobody a key that the store would not. */
export async function writeBackup(
  { kms, database: { db }, usage }: Runtime,
  call: Call,
): Promise<BackupResult> {
  await usage.save();
  const rings = await readKeyrings(db);
  // Read second, so that a keyring which is destroyed meanwhile counts as destroyed.
  const rows = await db.selectFrom('polykms_destroyed_keyrings').selectAll().execute();
  const destroyed = new Map(
    rows.map((row) => [row.id, { id: row.id, destroyedAt: Number(row.destroyed_at) }]),
  );
  const keyrings = rings
    .filter((ring) => !destroyed.has(ring.id))
    .map((ring) => ({ ...ring, versions: [...ring.versions.values()] }));

  // What would be refused on the day that it is needed is refused now.
  const checked = contents.safeParse({ version: 1, keyrings, destroyed: [...destroyed.values()] });
  if (!checked.success)
    throw new KmsError('ERR_STORE', 'the store holds a damaged keyring, so no backup was made');
  const written = await kms.encrypt(call.keyId, JSON.stringify(checked.data), {
    ...onBehalfOf(call),
    context,
  });
  const { ciphertext, providers, degraded } = written;
  return { backup: ciphertext, keyrings: keyrings.length, providers, degraded };
}

export async function readBackup({ kms }: Runtime, backup: Uint8Array, call: Call): Promise<Contents> {
  const header = inspect(backup);
  if (header.context[MARK] !== context[MARK] || header.keyId === undefined) {
    throw invalid('the message is not a backup of keyrings');
  }
  const { plaintext } = await kms.decrypt(header.keyId, backup, { ...onBehalfOf(call), context });
  let json: { version?: unknown } | null = null;
  try {
    json = JSON.parse(plaintext.toString()) as { version?: unknown } | null;
  } catch {
    // The schema refuses it.
  }
  if (typeof json?.version === 'number' && json.version > 1) {
    throw new KmsError(
      'ERR_UNSUPPORTED',
      `the backup has version ${json.version}, which needs a later release of polykms`,
    );
  }
  const checked = contents.safeParse(json);
  if (!checked.success) throw invalid("the backup's contents are not valid");
  return checked.data;
}
