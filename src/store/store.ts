import { connect, type Database } from './connect.js';
import { databaseClosed } from './driver.js';
import { migrate, type Schema } from './migrations.js';

/** Our own database. Add-ons share it, and it closes when the last of them lets go. */
export class Store {
  #holders = 1;

  /** The caller is the first holder. */
  static async open(url: string, { timeout }: { timeout?: number } = {}): Promise<Store> {
    return new Store(await connect(url, { timeout, own: true }));
  }

  private constructor(private readonly database: Database) {}

  /** Brings an add-on's tables up to date, and makes it a holder until it closes what it gets. */
  async use<Tables>(schema: Schema): Promise<Database<Tables>> {
    if (this.#holders === 0) throw databaseClosed();
    this.#holders++;
    const close = this.#letGoOnce();
    try {
      await migrate(this.database, schema);
    } catch (error) {
      await close();
      throw error;
    }
    return { ...(this.database as Database<Tables>), close };
  }

  readonly close = this.#letGoOnce();

  #letGoOnce(): () => Promise<void> {
    let closing: Promise<void> | undefined;
    return () => (closing ??= --this.#holders === 0 ? this.database.close() : Promise.resolve());
  }
}
