import { close, fdatasync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { wipe } from '../key-bytes.js';
import { ChainFile } from './chain-file.js';
import type { AuditEntry } from './entry.js';
import { auditFailed, RETRY_AFTER, type Sink, type SinkSettings, withDeadline } from './sink.js';

/** Milliseconds that entries gather for one write, and between tries of a lock that another process holds. */
const GATHER_FOR = 10;
/** A loop of cache hits never lets a timer run, so a full batch is written at once. */
const BATCH = 256;
/** The longest that the process is held up for the lock where the other choice is to lose entries. */
const LAST_WAIT = 4000;

interface Item {
  readonly entry: AuditEntry;
  /** Set where someone waits. It gets the problem, if there is one. */
  readonly settle?: (problem?: string) => void;
  counted?: boolean;
}

/** The sinks that hold entries, for the one listener that writes them on exit. */
const unfinished = new Set<FileSink>();
let listening = false;

/** Queues entries for the file, and keeps them while it cannot be written. */
export class FileSink implements Sink {
  readonly name = 'file';
  problem: string | undefined;
  readonly #file: ChainFile;
  #queue: Item[] = [];
  #dropped: { count: number; from: string; to: string } | undefined;
  #cancelFlush: (() => void) | undefined;
  #lockedSince: number | undefined;
  #syncing: Promise<void> | undefined;
  #tried = false;

  /** Takes over `key`. */
  constructor(
    path: string,
    private readonly key: Buffer,
    private readonly settings: SinkSettings,
  ) {
    this.#file = new ChainFile(resolve(path), key);
  }

  write(entry: AuditEntry): void {
    if (this.#add({ entry })) return;
    const { count = 0, from = entry.timestamp } = this.#dropped ?? {};
    this.#dropped = { count: count + 1, from, to: entry.timestamp };
    this.settings.observer.dropped(1);
  }

  async confirm(entry: AuditEntry): Promise<void> {
    let item!: Item;
    const written = new Promise<string | undefined>((settle) => {
      item = { entry, settle, counted: true };
      if (this.#add(item)) return;
      // A full queue is written as soon as the file is back, not at the next retry.
      this.#flush();
      if (!this.#add(item)) settle(this.problem ?? "the audit file's queue is full");
    });
    const problem = await withDeadline(written, this.settings.timeout, 'the audit file').then(
      () => written,
      ({ message }: Error) => {
        this.#queue = this.#queue.filter((each) => each !== item);
        return (this.problem = message);
      },
    );
    if (problem === undefined) return;
    this.settings.observer.failed('file', 1, problem);
    throw auditFailed(problem);
  }

  check(): Promise<void> | undefined {
    if (this.#tried && !this.problem) return undefined;
    if (!this.#syncing) this.#flush();
    return this.#synced();
  }

  async close(): Promise<void> {
    const deadline = performance.now() + this.settings.timeout;
    while (this.#hasWork && this.#flush(true) === 'locked' && performance.now() < deadline)
      await sleep(GATHER_FOR);
    await this.#synced();
    this.#cancelFlush?.();
    unfinished.delete(this);
    const lost = this.#queue.splice(0);
    if (lost.length > 0) this.#count(lost, this.problem ?? 'the audit file is locked by another process');
    this.settings.observer.dropped(lost.length);
    wipe(this.key);
  }

  /** Blocks while another process holds the lock. */
  flushNow(): void {
    const deadline = performance.now() + Math.min(LAST_WAIT, this.settings.timeout);
    while (this.#hasWork && this.#flush() === 'locked' && performance.now() < deadline)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
  }

  get #hasWork(): boolean {
    return this.#queue.length > 0 || this.#dropped !== undefined;
  }

  #synced(): Promise<void> | undefined {
    return this.#syncing && withDeadline(this.#syncing, this.settings.timeout, 'syncing').catch(() => {});
  }

  /** Whether there was room. */
  #add(item: Item): boolean {
    const { queueSize, observer, refuses } = this.settings;
    if (this.#queue.length >= queueSize && !this.problem) this.flushNow();
    if (this.#queue.length >= queueSize) {
      this.problem ??= "the audit file's queue is full";
      if (!refuses) observer.failed('file', 1, this.problem);
      return false;
    }
    this.#queue.push(item);
    unfinished.add(this);
    if (!listening) process.on('exit', () => unfinished.forEach((sink) => sink.flushNow()));
    listening = true;

    if (item.settle) this.#flushIn(0);
    else if (this.problem) this.#count([item], this.problem);
    if (!this.problem && !refuses && this.#queue.length % BATCH === 0) this.#flush();
    else if (!this.#cancelFlush) this.#flushIn(this.problem ? RETRY_AFTER : GATHER_FOR);
    return true;
  }

  #flushIn(milliseconds: number): void {
    this.#cancelFlush?.();
    const run = (): void => {
      this.#cancelFlush = undefined;
      // Entries that come during a sync share the next one.
      if (!this.#syncing) this.#flush();
    };
    if (milliseconds === 0) {
      const immediate = setImmediate(run);
      this.#cancelFlush = () => clearImmediate(immediate);
    } else {
      const timer = setTimeout(run, milliseconds);
      // A file that stays broken must not keep the process alive.
      if (milliseconds === RETRY_AFTER) timer.unref();
      this.#cancelFlush = () => clearTimeout(timer);
    }
  }

  #flush(durable = this.settings.refuses): 'locked' | 'done' {
    this.#cancelFlush?.();
    this.#cancelFlush = undefined;
    const records: object[] = this.#queue.map(({ entry }) => entry);
    if (this.#dropped)
      records.push({ timestamp: new Date().toISOString(), notice: 'dropped', ...this.#dropped });
    const { written, problem, fd } = this.#file.append(records);
    if (written === records.length) this.#dropped = undefined;
    const batch = this.#queue.splice(0, written);
    if (!this.#hasWork) unfinished.delete(this);

    if (fd === undefined && problem === undefined) {
      const waited = performance.now() - (this.#lockedSince ??= performance.now());
      if (waited > this.settings.timeout) this.#fail('the audit file is locked by another process', []);
      else this.#flushIn(GATHER_FOR);
      return 'locked';
    }
    this.#lockedSince = undefined;
    this.#tried = true;
    if (fd === undefined) {
      this.#fail(problem!, batch);
    } else if (durable && written > 0) {
      this.#sync(fd, batch);
    } else {
      this.problem = undefined;
      close(fd, () => {});
    }
    return 'done';
  }

  #sync(fd: number, batch: readonly Item[]): void {
    const syncing = promisify(fdatasync)(fd)
      .then(
        () => {
          this.problem = undefined;
          for (const { settle } of batch) settle?.();
          if (this.#hasWork) this.#flushIn(0);
        },
        (error: unknown) => this.#fail(this.#file.describe(error), batch),
      )
      .finally(() => {
        close(fd, () => {});
        if (this.#syncing === syncing) this.#syncing = undefined;
      });
    this.#syncing = syncing;
  }

  /** Whoever waits is told now. The other entries stay for the next try. */
  #fail(problem: string, unsynced: readonly Item[]): void {
    this.problem = problem;
    for (const { settle } of [...unsynced, ...this.#queue]) settle?.(problem);
    this.#queue = this.#queue.filter(({ settle }) => !settle);
    if (this.#hasWork) this.#flushIn(RETRY_AFTER);
    this.#count(this.#queue, problem);
  }

  #count(items: readonly Item[], problem: string): void {
    // In refuse mode, an entry that nobody waits for stands for a failure that has been counted.
    const fresh = this.settings.refuses ? [] : items.filter(({ counted }) => !counted);
    for (const item of fresh) item.counted = true;
    if (fresh.length > 0) this.settings.observer.failed('file', fresh.length, problem);
  }
}
