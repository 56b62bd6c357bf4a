import { statSync } from 'node:fs';
import { mkdir, open, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { QueryResult } from 'kysely';
import type Libsql from 'libsql';
import { LRUCache } from 'lru-cache';
import { badConfig } from '../config/check.js';
import { errorName, escapeControls, KmsError, quote } from '../errors.js';
import { type Backend, databaseClosed, refused, type Session, unreachable } from './driver.js';

const IN_MEMORY = ':memory:';

const BUSY = 5;
const LOCKED = 6;
const NOT_A_DATABASE = 26;
/** Out of memory, a failed read or write, a full disk, a file that does not open, and a lost locking race. */
const PASSING_FAULTS = new Set([7, 10, 13, 14, 15]);

export async function openSqlite(
  path: string,
  { timeout, own }: { timeout: number; own: boolean },
): Promise<Backend> {
  const file = path === IN_MEMORY ? path : resolve(path);
  const label = quote(`sqlite:${file}`);
  // Each of these would become part of a new file's name, and the keys would go astray.
  if (own && /^~[/\\]|\?\w+=|^\s|\s$/.test(path)) {
    throw badConfig(`${quote(`sqlite:${path}`)} must be a plain path: no ~, parameters or spaces around it`);
  }
  let database: Libsql.Database;
  let isInPlace = (): boolean => true;
  try {
    if (file !== IN_MEMORY) {
      if (own) await createPrivately(file);
      if (!(await stat(file)).isFile()) throw badConfig(`the database ${label} is not a file`);
    }
    const { default: Database } = await import('libsql');
    database = new Database(file);
    // Only now, because an overlay file system may give a file a new identity when it is opened for writing.
    if (file !== IN_MEMORY) isInPlace = watchPlace(file);
  } catch (error) {
    if (error instanceof KmsError) throw error;
    throw badConfig(`cannot open the database ${label} (${errorName(error)})`);
  }

  const backend = new Sqlite(database, label, timeout, isInPlace);
  try {
    await backend.exec('pragma synchronous = full; pragma fullfsync = on; pragma secure_delete = on');
    if (own) await backend.exec('pragma journal_mode = wal; pragma foreign_keys = on');
  } catch (error) {
    await backend.close();
    throw error;
  }
  return backend;
}

/** SQLite gives its log the mode of this file. One that exists is not opened: closing it would drop our locks. */
async function createPrivately(file: string): Promise<void> {
  await mkdir(dirname(file), { recursive: true, mode: 0o700 });
  try {
    await (await open(file, 'wx', 0o600)).close();
  } catch (error) {
    if (errorName(error) !== 'EEXIST') throw error;
  }
}

/** Gives a test of whether the path still leads to the file that it leads to now. */
function watchPlace(file: string): () => boolean {
  const opened = statSync(file, { bigint: true });
  return () => {
    try {
      const { dev, ino } = statSync(file, { bigint: true });
      return dev === opened.dev && ino === opened.ino;
    } catch (error) {
      return errorName(error) !== 'ENOENT';
    }
  };
}

/** One connection that callers take in turn. It waits for other processes on timers, never inside SQLite. */
class Sqlite implements Backend, Session {
  readonly #statements = new LRUCache<string, Libsql.Statement>({ max: 200 });
  readonly #waiting = new Set<() => void>();
  #held = false;
  #closed = false;

  constructor(
    private readonly database: Libsql.Database,
    readonly label: string,
    private readonly timeout: number,
    private readonly isInPlace: () => boolean,
  ) {}

  async acquire(): Promise<Session> {
    if (this.#closed) throw databaseClosed();
    if (this.#held) {
      await new Promise<void>((resolve, reject) => {
        const timer = setTimeout(() => {
          this.#waiting.delete(turn);
          reject(unreachable(this.label, `it was busy for ${this.timeout} ms`));
        }, this.timeout);
        const turn = (): void => {
          clearTimeout(timer);
          resolve();
        };
        this.#waiting.add(turn);
      });
    }
    this.#held = true;
    return this;
  }

  release(): void {
    const [next] = this.#waiting;
    this.#held = next !== undefined;
    if (next) this.#waiting.delete(next);
    next?.();
  }

  async query(sql: string, parameters: readonly unknown[]): Promise<QueryResult<unknown>> {
    const run = (): QueryResult<unknown> => this.#run(sql, parameters);
    if (this.#closed) throw databaseClosed();
    if (this.database.inTransaction || /^\s*(select|pragma|vacuum)\b/i.test(sql)) return this.#patiently(run);
    // libsql leaves a statement that met a lock unfinished, which fails later commits. So the lock comes first.
    await this.begin();
    try {
      const result = await this.#patiently(run);
      await this.commit();
      return result;
    } catch (error) {
      await this.rollback();
      throw error;
    }
  }

  begin(): Promise<void> {
    return this.exec('begin immediate');
  }

  /** SQLite would commit to a file that has no name any more. Reads go on, so that a backup can still be made. */
  async commit(): Promise<void> {
    if (!this.isInPlace())
      throw unreachable(this.label, 'its file was removed or replaced while it was open');
    await this.exec('commit');
  }

  async rollback(): Promise<void> {
    await this.exec('rollback').catch(() => {});
  }

  exec(sql: string): Promise<void> {
    return this.#patiently(() => void this.database.exec(sql));
  }

  async checkpoint(erase: boolean): Promise<void> {
    await this.acquire();
    try {
      await this.#patiently(() => {
        const { rows } = this.#run(`pragma wal_checkpoint(${erase ? 'truncate' : 'passive'})`, []);
        const [{ busy }] = rows as [{ busy: number }];
        if (erase && busy) throw Object.assign(new Error('busy'), { rawCode: BUSY });
      });
    } finally {
      this.release();
    }
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    // Whoever is in the queue goes first.
    const turn = await this.acquire().catch(() => undefined);
    if (!this.#closed) {
      const rolledBack = this.rollback();
      this.#closed = true;
      this.#statements.clear();
      this.database.close();
      await rolledBack;
    }
    turn?.release();
  }

  #run(sql: string, parameters: readonly unknown[]): QueryResult<unknown> {
    const statement = this.#statements.get(sql) ?? this.database.prepare(sql).safeIntegers(true);
    this.#statements.delete(sql);
    const values = parameters.map(toSqlite);
    const result = statement.reader
      ? { rows: (statement.all(values) as Record<string, unknown>[]).map(fromSqlite) }
      : { rows: [], numAffectedRows: BigInt(statement.run(values).changes) };
    // A pragma does its work when it is prepared, and a statement that failed is not used again.
    if (!/^\s*pragma\b/i.test(sql)) this.#statements.set(sql, statement);
    return result;
  }

  async #patiently<T>(work: () => T): Promise<T> {
    const deadline = performance.now() + this.timeout;
    for (let pause = 1; ; pause = Math.min(pause * 2, 20)) {
      if (this.#closed) throw databaseClosed();
      try {
        return work();
      } catch (error) {
        const code = ((error as { rawCode?: number }).rawCode ?? 0) & 0xff;
        if (code !== BUSY && code !== LOCKED) throw this.#translate(error, code);
        if (performance.now() > deadline)
          throw unreachable(this.label, `it was locked for ${this.timeout} ms`);
      }
      await sleep(pause * (0.5 + Math.random()));
    }
  }

  #translate(error: unknown, code: number): KmsError {
    const name = errorName(error);
    if (code === NOT_A_DATABASE) return badConfig(`${this.label} is not an SQLite database`);
    if (PASSING_FAULTS.has(code)) return unreachable(this.label, name);
    // Only these are known to name no value.
    const missing = /^no such (table|column): .{1,200}/.exec((error as Error).message)?.[0];
    return refused(this.label, missing ? escapeControls(missing) : name);
  }
}

/** libsql binds every number as a float, and ends the process on a type that it does not know. */
function toSqlite(value: unknown): unknown {
  if (typeof value === 'boolean' || Number.isSafeInteger(value)) return BigInt(value as number);
  if (value instanceof Uint8Array) return Buffer.from(value);
  if (value === null || value === undefined) return null;
  if (['string', 'number', 'bigint'].includes(typeof value)) return value;
  throw new TypeError('SQLite cannot store this type');
}

function fromSqlite(row: Record<string, unknown>): Record<string, unknown> {
  for (const [column, value] of Object.entries(row)) {
    if (value instanceof ArrayBuffer) row[column] = Buffer.from(value);
    else if (typeof value === 'bigint' && Number.isSafeInteger(Number(value))) row[column] = Number(value);
  }
  return row;
}
