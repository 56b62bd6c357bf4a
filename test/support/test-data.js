import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';

const folder = process.env.POLYKMS_TEST_DATA;

export const testDataPath = (...parts) => join(folder, ...parts);
export const readTestData = (...parts) => JSON.parse(readFileSync(testDataPath(...parts), 'utf8'));

/** A suite over other projects' vectors and recordings, which are not part of this repository. */
export function describeWithTestData(name, body) {
  if (folder) return describe(name, body);
  process.stderr.write(`skipped, because POLYKMS_TEST_DATA is not set: ${name}\n`);
  return test.skip(name, () => {});
}
