import { constants, fstatSync, type Stats } from 'node:fs';
import { open } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { KmsError, quote } from '../errors.js';
import { fileError, usageError } from './errors.js';
import { note } from './output.js';
import { formatBytes, withoutProgress } from './progress.js';

const CHUNK_BYTES = 2 ** 20;

/** For a file that may have been swapped for a link or a pipe since it was listed. */
export const NO_FOLLOW = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** A file, a pipe or standard input (`-`), read once from its start. */
export class InputFile implements AsyncIterable<Buffer> {
  /** From all files, to show progress. */
  static bytesRead = 0;

  readonly #source: AsyncIterator<Buffer>;
  readonly #peeked: Buffer[] = [];

  private constructor(
    readonly path: string,
    readonly stats: Stats,
    source: AsyncIterable<Buffer>,
  ) {
    this.#source = source[Symbol.asyncIterator]();
  }

  /** Opens it for `work`, and closes it. `flags` are those of open(2). */
  static async use<T>(
    path: string,
    work: (input: InputFile) => Promise<T>,
    flags: number | 'r' = 'r',
  ): Promise<T> {
    const handle =
      path === '-'
        ? undefined
        : await open(path, flags).catch((error: unknown) => {
            throw fileError('read', path, error);
          });
    try {
      const stats = handle ? await handle.stat() : fstatSync(0);
      if (stats.isDirectory()) throw usageError(`${quote(path)} is a folder`, 'name a file');
      const highWaterMark = stats.size > 0 ? Math.min(stats.size, CHUNK_BYTES) : undefined;
      const source =
        handle?.createReadStream({ highWaterMark }) ?? (process.stdin.isTTY ? typed() : process.stdin);
      return await work(new InputFile(path, stats, source));
    } finally {
      // Not awaited: on a pipe, closing waits for a read that may never return.
      if (handle) handle.close().catch(() => undefined);
      else process.stdin.destroy();
    }
  }

  /** The first bytes, which are still to be read. `needed` says how many, given those so far. */
  async peek(needed: (bytes: Buffer) => number): Promise<Buffer> {
    for (;;) {
      const bytes = Buffer.concat(this.#peeked);
      const chunk = needed(bytes) > bytes.length && (await this.#next());
      if (!chunk) return bytes;
      this.#peeked.push(chunk);
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    for (let chunk; (chunk = this.#peeked.shift() ?? (await this.#next()));) yield chunk;
  }

  async #next(): Promise<Buffer | undefined> {
    try {
      const chunk = (await this.#source.next()).value as Buffer | undefined;
      InputFile.bytesRead += chunk?.length ?? 0;
      return chunk;
    } catch (error) {
      throw fileError('read', this.path, error);
    }
  }
}

/** All of a file or of standard input (`-`). */
export function readInput(path: string, maxBytes: number): Promise<Buffer> {
  return InputFile.use(path, async (input) => {
    const tooLarge = new KmsError('ERR_LIMIT_EXCEEDED', `${quote(path)} is over ${formatBytes(maxBytes)}`);
    if (input.stats.size > maxBytes) throw tooLarge;
    const chunks: Buffer[] = [];
    let length = 0;
    for await (const chunk of input) {
      if ((length += chunk.length) > maxBytes) throw tooLarge;
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  });
}

/** Read to its end first, so that a passphrase typed later is never taken for data. */
async function* typed(): AsyncGenerator<Buffer> {
  note('Reading from the terminal; end with Ctrl-D.');
  yield await withoutProgress(() => buffer(process.stdin));
}
