import { readSync } from 'node:fs';
import { MAX_LINE_LENGTH, type Parsed, parseLine } from './line.js';

export interface Tail {
  /** The last line that is JSON. */
  readonly last: Parsed | undefined;
  /** The lines after it. */
  readonly fragments: string[];
  readonly endsInNewline: boolean;
}

export function readText(fd: number, start: number, end: number): string {
  const bytes = Buffer.allocUnsafe(end - start);
  return bytes.toString('utf8', 0, readSync(fd, bytes, 0, bytes.length, start));
}

/** Reads no more of the file's end than it must. */
export function readTail(fd: number, size: number, key: Buffer): Tail {
  for (let window = 4096; ; window *= 8) {
    const start = Math.max(0, size - window);
    const text = readText(fd, start, size);
    const lines = text.split('\n').slice(start > 0 ? 1 : 0);
    const fragments: string[] = [];
    const endsInNewline = text === '' || text.endsWith('\n');
    for (const line of lines.map((each) => each.trim()).reverse()) {
      if (line === '') continue;
      const last = parseLine(key, line);
      if (last.kind !== 'fragment') return { last, fragments, endsInNewline };
      fragments.unshift(line);
    }
    if (start === 0 || window > MAX_LINE_LENGTH * 8) return { last: undefined, fragments, endsInNewline };
  }
}
