export interface DriverCursor {
  next(): Promise<unknown>;
  hasNext(): Promise<boolean>;
  toArray(): Promise<unknown[]>;
  explain(...args: unknown[]): Promise<unknown>;
  close(): Promise<void>;
  rewind(): void;
  addCursorFlag(flag: string, value: boolean): unknown;
}

export interface Opened {
  readonly cursor: DriverCursor;
  readonly open?: (result: unknown) => Promise<unknown>;
}

/**
 * Stands for the driver's cursor, which is expected at once but cannot exist until the filter's terms are
 * known. It has only what Mongoose calls: the rest of the driver's methods would go round the decryption.
 */
export class DecryptingCursor {
  #opened: Promise<Opened>;

  constructor(opened: Promise<Opened>) {
    this.#opened = handled(opened);
  }

  async next(): Promise<unknown> {
    const { cursor, open } = await this.#opened;
    const result = await cursor.next();
    return open && result != null ? open(result) : result;
  }

  async hasNext(): Promise<boolean> {
    return (await this.#opened).cursor.hasNext();
  }

  async toArray(): Promise<unknown[]> {
    const { cursor, open } = await this.#opened;
    const results = await cursor.toArray();
    return open ? Promise.all(results.map(open)) : results;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<unknown> {
    try {
      for (let result = await this.next(); result != null; result = await this.next()) yield result;
    } finally {
      await this.close();
    }
  }

  async explain(...args: unknown[]): Promise<unknown> {
    return (await this.#opened).cursor.explain(...args);
  }

  async close(): Promise<void> {
    const opened = await this.#opened.catch(() => undefined);
    await opened?.cursor.close();
  }

  rewind(): this {
    return this.#queue((cursor) => cursor.rewind());
  }

  addCursorFlag(flag: string, value: boolean): this {
    return this.#queue((cursor) => cursor.addCursorFlag(flag, value));
  }

  #queue(change: (cursor: DriverCursor) => unknown): this {
    this.#opened = handled(this.#opened.then((opened) => (change(opened.cursor), opened)));
    return this;
  }
}

/** A failure belongs to the first read, which may come much later, or never. */
function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}
