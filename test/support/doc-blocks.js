import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** Every fenced block of a page. `testedIn` is set where a comment hands the block to a test of its own. */
export function allBlocks(page) {
  const fenced = /(?:<!-- tested in (\S+) -->\n+)?^```(\w*)\n(.*?)^```$/gms;
  return Array.from(readFileSync(join(root, page), 'utf8').matchAll(fenced), (match) => ({
    testedIn: match[1],
    language: match[2],
    code: match[3],
  }));
}

/** The blocks that a page hands to the test file at `testUrl`. */
export function docBlocks(page, testUrl) {
  const path = fileURLToPath(testUrl);
  const blocks = allBlocks(page).filter(({ testedIn }) => testedIn && join(root, testedIn) === path);
  if (blocks.length === 0) throw new Error(`${page} has no block for this test`);
  return blocks;
}
