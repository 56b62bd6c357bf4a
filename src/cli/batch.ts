import { Option } from 'commander';
import { type ErrorCode, type KmsError, quote, toKmsError } from '../errors.js';
import { wholeNumber } from './arguments.js';
import { exitCodeOf, FAILED, hintFor } from './errors.js';
import { InputFile } from './input-file.js';
import { count, note, print, report, warn } from './output.js';
import { formatBytes, withProgress } from './progress.js';
import type { Entry } from './walk.js';

export interface Skipped {
  status: 'skipped';
  reason: string;
}

export type Outcome<Fields = unknown> =
  | ({ status: 'ok' } & Fields)
  | Skipped
  | ({ status: 'failed'; code?: ErrorCode; error: string } & Partial<Fields>);

export interface Summary<Fields = unknown> {
  ok: number;
  skipped: number;
  failed: number;
  files: ({ path: string } & Outcome<Fields>)[];
}

export interface BatchOptions {
  concurrency: number;
  json?: boolean;
}

export const NOT_ENCRYPTED: Skipped = { status: 'skipped', reason: 'it is not encrypted' };

const PASSED_OVER = { link: 'it is a symbolic link', special: 'it is not a regular file' };

export function concurrencyOption(): Option {
  return new Option('--concurrency <count>', 'how many files to work on at once')
    .argParser(wholeNumber(1, 64))
    .default(8);
}

/** Runs `work` on each file. One failure stops no other file: it is said at once, and sets the exit code. */
export async function eachFile<Fields>(
  entries: AsyncGenerator<Entry>,
  { concurrency }: BatchOptions,
  work: (file: Entry) => Promise<Outcome<Fields>>,
): Promise<Summary<Fields>> {
  const summary: Summary<Fields> = { ok: 0, skipped: 0, failed: 0, files: [] };
  const exitCodes = new Set<number>();
  let firstError: KmsError | undefined;

  const outcomeOf = async (entry: Entry): Promise<Outcome<Fields>> => {
    try {
      if (entry.kind === 'unreadable') throw entry.error;
      if (entry.kind !== 'link' && entry.kind !== 'special') return await work(entry);
      warn(`skipped ${quote(entry.path)}: ${PASSED_OVER[entry.kind]}`);
      return { status: 'skipped', reason: PASSED_OVER[entry.kind] };
    } catch (thrown) {
      const error = toKmsError(thrown);
      firstError ??= error;
      exitCodes.add(exitCodeOf(error.code));
      const where = error.message.includes(quote(entry.path)) ? '' : `${quote(entry.path)}: `;
      note(`polykms: ${where}${error.message} [${error.code}]`);
      return { status: 'failed', code: error.code, error: error.message };
    }
  };
  const worker = async (): Promise<void> => {
    for await (const entry of entries) {
      if (entry.kind === 'folder') continue;
      const outcome = await outcomeOf(entry);
      summary[outcome.status]++;
      summary.files.push({ path: entry.path, ...outcome });
    }
  };
  await withProgress(
    () => `${count(summary.files.length, 'file')} done, ${formatBytes(InputFile.bytesRead)} read`,
    () => Promise.all(Array.from({ length: concurrency }, worker)),
  );

  const hint = firstError && hintFor(firstError);
  if (hint) note(`hint: ${hint}`);
  if (summary.failed > 0) process.exitCode = exitCodes.size === 1 ? [...exitCodes][0] : FAILED;
  summary.files.sort((a, b) => (a.path < b.path ? -1 : 1));
  return summary;
}

/** `2 files encrypted, 1 skipped, 0 failed`. */
export function summaryLine({ ok, skipped, failed }: Omit<Summary, 'files'>, done: string): string {
  return `${count(ok, 'file')} ${done}, ${skipped} skipped, ${failed} failed`;
}

export function printSummary(options: BatchOptions, summary: Summary, done: string): void {
  report(options, summary, () => print(summaryLine(summary, done)));
}

/** An empty folder may be a volume that is not mounted, which must not pass for a success. */
export function needMessages({ files }: Summary): void {
  const isPassedOver = (reason: string): boolean =>
    reason === NOT_ENCRYPTED.reason || Object.values(PASSED_OVER).includes(reason);
  if (!files.every((file) => file.status === 'skipped' && isPassedOver(file.reason))) return;
  note('polykms: no encrypted file was found');
  process.exitCode = FAILED;
}
