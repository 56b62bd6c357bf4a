import { randomBytes } from 'node:crypto';
import type { Kysely } from 'kysely';
import { KmsError, quote } from '../errors.js';
import { isVersionOf } from './ids.js';
import { byAge, type KeyringRecord, type Policy, type VersionRecord, type Wrapping } from './records.js';
import type { KeyringRow, Tables, VersionRow } from './schema.js';

export type Db = Kysely<Tables>;
type NewKeyring = Omit<KeyringRecord, 'revision' | 'versions' | 'active'>;

export async function readKeyring(
  db: Db,
  by: 'id' | 'name',
  value: string,
): Promise<KeyringRecord | undefined> {
  return (await readKeyrings(db, { by, value }))[0];
}

/** By name. One statement, so that a keyring and its versions are of the same moment. */
export async function readKeyrings(
  db: Db,
  only?: { by: 'id' | 'name'; value: string },
): Promise<KeyringRecord[]> {
  const query = db
    .selectFrom('polykms_keyrings as k')
    .leftJoin('polykms_keyring_versions as v', 'v.keyring', 'k.id')
    .selectAll('v')
    .select(['k.id as k_id', 'k.name', 'k.key_id', 'k.policy', 'k.revision'])
    .select(['k.created_at as k_created_at', 'k.revoked_at as k_revoked_at']);
  const rows = await (only ? query.where(`k.${only.by}`, '=', only.value) : query).execute();

  const groups = new Map<string, [KeyringRow, VersionRow[]]>();
  for (const row of rows) {
    const { k_id: id, k_created_at: created_at, k_revoked_at: revoked_at } = row;
    if (!groups.has(id)) groups.set(id, [{ ...row, id, created_at, revoked_at }, []]);
    if (row.id !== null) groups.get(id)![1].push(row as VersionRow);
  }
  return Array.from(groups.values(), (group) => toRecord(...group)).sort((a, b) =>
    a.name < b.name ? -1 : 1,
  );
}

export async function readRevision(db: Db, id: string): Promise<string | undefined> {
  const row = await db
    .selectFrom('polykms_keyrings')
    .select('revision')
    .where('id', '=', id)
    .executeTakeFirst();
  return row?.revision;
}

/** Holds the keyring until the transaction ends, and tells other processes to read it again. */
export async function lockKeyring(tx: Db, id: string): Promise<KeyringRecord | undefined> {
  await tx.updateTable('polykms_keyrings').set({ revision: newRevision() }).where('id', '=', id).execute();
  return readKeyring(tx, 'id', id);
}

/** Whether it went in, which it does not if its name or id is taken. */
export async function insertKeyring(tx: Db, ring: NewKeyring): Promise<boolean> {
  const { numInsertedOrUpdatedRows } = await tx
    .insertInto('polykms_keyrings')
    .values({
      id: ring.id,
      name: ring.name,
      key_id: ring.keyId,
      policy: JSON.stringify(ring.policy),
      created_at: ring.createdAt,
      revoked_at: ring.revokedAt,
      revision: newRevision(),
    })
    .onConflict((clause) => clause.doNothing())
    .executeTakeFirstOrThrow();
  return numInsertedOrUpdatedRows === 1n;
}

export async function insertVersion(tx: Db, keyring: string, version: VersionRecord): Promise<void> {
  const { id, number, createdAt: created_at, revokedAt: revoked_at, encryptions, bytes } = version;
  await tx
    .insertInto('polykms_keyring_versions')
    .values({ id, keyring, number, ...wrappingColumns(version), created_at, revoked_at, encryptions, bytes })
    .execute();
}

export function wrappingColumns({
  envelope,
  providers,
  degraded,
}: Wrapping): Pick<VersionRow, keyof Wrapping> {
  return { envelope, providers: JSON.stringify(providers), degraded: Number(degraded) };
}

/** Random rather than counted, so that a store which has been set back is noticed too. */
function newRevision(): string {
  return randomBytes(9).toString('base64url');
}

function toRecord(row: KeyringRow, versionRows: VersionRow[]): KeyringRecord {
  const damaged = (why: string): KmsError =>
    new KmsError('ERR_STORE', `the stored keyring ${quote(row.name)} is damaged: ${why}`);
  const parse = (json: string): unknown => {
    try {
      return JSON.parse(json) ?? {};
    } catch {
      throw damaged('a column is not JSON');
    }
  };
  const versions = versionRows.map((version): VersionRecord => {
    if (!isVersionOf(row.id, version)) {
      throw damaged(`its version ${version.number} has the id of another`);
    }
    return {
      id: version.id,
      number: version.number,
      envelope: version.envelope,
      providers: parse(version.providers) as string[],
      degraded: version.degraded !== 0,
      ...times(version),
      encryptions: Number(version.encryptions),
      bytes: Number(version.bytes),
    };
  });
  const active = versions.sort(byAge).at(-1);
  if (!active) throw damaged('it has no version; delete its row in polykms_keyrings, and restore a backup');
  const policy = parse(row.policy) as Policy;
  return {
    id: row.id,
    name: row.name,
    keyId: row.key_id,
    kind: policy.kind,
    policy,
    ...times(row),
    revision: row.revision,
    versions: new Map(versions.map((version) => [version.id, version])),
    active,
  };
}

function times(row: KeyringRow | VersionRow): { createdAt: number; revokedAt: number | null } {
  return {
    createdAt: Number(row.created_at),
    revokedAt: row.revoked_at === null ? null : Number(row.revoked_at),
  };
}
