import { type Kysely, sql } from 'kysely';

/**
 * SQLite overwrites a deleted row, but not the copies that it left behind when it moved rows between pages. It
 * does overwrite every page of a dropped table. VACUUM would rewrite the whole database, and cannot share a commit.
 */
export async function rebuildTable<Tables>(tx: Kysely<Tables>, name: keyof Tables & string): Promise<void> {
  const [table, kept] = [sql.table(name), sql.table(`${name}_kept`)];
  const { rows: definitions } = await sql<{ sql: string }>`select sql from sqlite_master
    where tbl_name = ${name} and sql is not null order by type <> 'table'`.execute(tx);
  for (const statement of [
    sql`create table ${kept} as select * from ${table}`,
    sql`drop table ${table}`,
    ...definitions.map((definition) => sql.raw(definition.sql)),
    sql`insert into ${table} select * from ${kept}`,
    sql`drop table ${kept}`,
  ]) {
    await statement.execute(tx);
  }
}
