import { type KmsError, quote, toKmsError } from '../errors.js';
import { wipe } from '../key-bytes.js';
import { badArgument } from '../operations/arguments.js';
import type { Contents } from './backup.js';
import type { Caller } from './custody.js';
import { byAge, conflict, type KeyringRecord, type VersionRecord } from './records.js';
import { endsAllWork } from './rewrap.js';
import { type Db, insertKeyring, insertVersion, readKeyring, wrappingColumns } from './rows.js';
import type { Runtime } from './runtime.js';

export interface RestoredKeyring {
  name: string;
  /** `destroyed`: it was destroyed in this store, and stays so. `failed`: `note` says why. */
  outcome: 'added' | 'updated' | 'unchanged' | 'destroyed' | 'failed';
  /** Those that were added, or whose damaged row was replaced. */
  versions: number[];
  /** Something for a person to look at. */
  note?: string;
}

export interface RestoreResult {
  /** False if any keyring failed. */
  complete: boolean;
  keyrings: RestoredKeyring[];
}

type Saved = Contents['keyrings'][number];
type Outcome = Omit<RestoredKeyring, 'name'>;

/** Only adds. Each keyring is one transaction, so running it again finishes a restore that was stopped. */
export async function restore(
  runtime: Runtime,
  { keyrings, destroyed }: Contents,
  resurrect: readonly string[],
  caller: Caller,
): Promise<RestoreResult> {
  const unknown = resurrect.find((name) => !keyrings.some((ring) => ring.name === name));
  if (unknown !== undefined) throw badArgument(`the backup has no keyring named ${quote(unknown)}`);

  const results: RestoredKeyring[] = [];
  for (const saved of keyrings) {
    const outcome = await restoreKeyring(runtime, saved, resurrect.includes(saved.name), caller).catch(
      (cause): Outcome => {
        const error = toKmsError(cause);
        if (endsAllWork(error)) throw error;
        return { outcome: 'failed', versions: [], note: error.message };
      },
    );
    results.push({ name: saved.name, ...outcome });
  }

  // These keep an older backup from bringing back what was erased.
  for (const { id, destroyedAt } of destroyed) {
    const { db } = runtime.database;
    const live = await readKeyring(db, 'id', id);
    if (live) {
      results.push({
        name: live.name,
        outcome: 'unchanged',
        versions: [],
        note: 'the backup has it as destroyed',
      });
    } else {
      const row = { id, destroyed_at: destroyedAt };
      await db
        .insertInto('polykms_destroyed_keyrings')
        .values(row)
        .onConflict((clause) => clause.doNothing())
        .execute();
    }
  }
  return { complete: results.every(({ outcome }) => outcome !== 'failed'), keyrings: results };
}

async function restoreKeyring(
  runtime: Runtime,
  saved: Saved,
  resurrect: boolean,
  caller: Caller,
): Promise<Outcome> {
  const before = await readKeyring(runtime.database.db, 'id', saved.id);
  const { mends, shut } = before ? await examine(runtime, before, saved, caller) : { mends: [], shut: [] };
  let outcome!: Outcome;
  await runtime.lifecycle.transact(saved.id, caller, async (tx, held) => {
    outcome = await (held ? merge(tx, held, saved, mends) : add(tx, saved, resurrect));
  });
  if (shut.length === 0) return outcome;
  // The store's envelopes may be good ones for providers that only this process lacks, so they stay.
  const note = `the backup opens versions that the store does not (${shut.join(', ')}); check the providers, or restore into a separate store`;
  return { ...outcome, outcome: 'failed', note: [note, outcome.note ?? []].flat().join('; ') };
}

interface Mend {
  readonly damaged: VersionRecord;
  readonly saved: VersionRecord;
}

/**
 * Throws if the backup would make active a version that does not open. Gives the rows that it can mend, and
 * the numbers of the other versions that open from the backup alone.
 */
async function examine(
  { custody }: Runtime,
  held: KeyringRecord,
  saved: Saved,
  caller: Caller,
): Promise<{ mends: Mend[]; shut: number[] }> {
  if (held.name !== saved.name || held.keyId !== saved.keyId || held.kind !== saved.policy.kind) {
    throw conflict(`the store holds it as ${quote(held.name)}, under the key ${quote(held.keyId)}`);
  }
  const open = async (version: VersionRecord): Promise<void> =>
    wipe(await custody.open(held, version, caller));
  const newest = [held.active, ...saved.versions].sort(byAge).at(-1)!;
  if (newest.id !== held.active.id) await open(newest);

  const failureOf = (version: VersionRecord): Promise<KmsError | void> =>
    open(version).catch((error: KmsError) => {
      if (endsAllWork(error)) throw error;
      return error;
    });
  const mends: Mend[] = [];
  const shut: number[] = [];
  for (const version of saved.versions) {
    const stored = held.versions.get(version.id);
    if (!stored || stored.envelope === version.envelope) continue;
    // A different envelope is most often a newer one, from a rewrap.
    const failure = await failureOf(stored);
    if (!failure) continue;
    if (failure.code === 'ERR_STORE') {
      await open(version);
      mends.push({ damaged: stored, saved: version });
    } else if (!(await failureOf(version))) {
      shut.push(version.number);
    }
  }
  return { mends, shut };
}

async function add(tx: Db, saved: Saved, resurrect: boolean): Promise<Outcome> {
  const wasDestroyed = await tx
    .selectFrom('polykms_destroyed_keyrings')
    .select('id')
    .where('id', '=', saved.id)
    .executeTakeFirst();
  if (wasDestroyed && !resurrect) return { outcome: 'destroyed', versions: [] };

  const revokedAt = saved.revokedAt ?? (wasDestroyed ? Date.now() : null);
  if (!(await insertKeyring(tx, { ...saved, kind: saved.policy.kind, revokedAt }))) {
    throw conflict('another keyring has its name; restore the backup into a separate store');
  }
  await tx.deleteFrom('polykms_destroyed_keyrings').where('id', '=', saved.id).execute();
  for (const version of saved.versions) await insertVersion(tx, saved.id, version);
  const versions = saved.versions.map(({ number }) => number);
  return { outcome: 'added', versions, ...(revokedAt !== null && { note: 'it is revoked' }) };
}

async function merge(tx: Db, held: KeyringRecord, saved: Saved, mends: Mend[]): Promise<Outcome> {
  const missing = saved.versions.filter(({ id }) => !held.versions.has(id));
  for (const version of missing) await insertVersion(tx, held.id, version);
  for (const { damaged, saved } of mends) {
    await tx
      .updateTable('polykms_keyring_versions')
      .set(wrappingColumns(saved))
      .where('id', '=', damaged.id)
      .where('envelope', '=', damaged.envelope)
      .execute();
  }
  const versions = [...mends.map(({ saved }) => saved), ...missing].map(({ number }) => number);

  // Either the store is the older of the two, or they have been reinstated since. Only a person knows.
  const revoked = saved.versions
    .filter(({ id, revokedAt }) => revokedAt !== null && held.versions.get(id)?.revokedAt === null)
    .map(({ number }) => `version ${number}`);
  if (saved.revokedAt !== null && held.revokedAt === null) revoked.unshift('the keyring');
  return {
    outcome: versions.length > 0 ? 'updated' : 'unchanged',
    versions,
    ...(revoked.length > 0 && { note: `revoked in the backup and not in the store: ${revoked.join(', ')}` }),
  };
}
