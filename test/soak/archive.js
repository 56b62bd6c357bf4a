import { appendFileSync, closeSync, createReadStream, mkdtempSync, openSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

const RECENT = 16;
const OLD = 256;

/** Every acknowledged write. They go to a file, so that the process has no reason to grow. */
export class Archive {
  count = 0;
  #folder = mkdtempSync(join(tmpdir(), 'polykms-'));
  #path = join(this.#folder, 'acknowledged.jsonl');
  #file = openSync(this.#path, 'a');
  #recent = [];
  #old = [];

  add(item, random) {
    const line = JSON.stringify({ ...item, ciphertext: item.ciphertext.toString('base64') });
    appendFileSync(this.#file, `${line}\n`);
    this.#recent[this.count % RECENT] = item;
    // An even sample of the whole run, so that reads meet old key versions.
    const slot = this.count < OLD ? this.count : random.between(0, this.count);
    if (slot < OLD) this.#old[slot] = item;
    this.count++;
  }

  pick(random) {
    return random.oneOf(random.chance(0.7) ? this.#recent : this.#old);
  }

  async *all() {
    for await (const line of createInterface({ input: createReadStream(this.#path) })) {
      const item = JSON.parse(line);
      yield { ...item, ciphertext: Buffer.from(item.ciphertext, 'base64') };
    }
  }

  remove() {
    closeSync(this.#file);
    rmSync(this.#folder, { recursive: true });
  }
}
