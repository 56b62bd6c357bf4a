import { reportedName } from '../config/names.js';
import type { KMSOptions } from '../config/options.js';
import type { Context } from '../context.js';
import type { CopyStatus } from '../operations/check-copies.js';
import type { KMSIntegrationService } from '../service.js';
import type { InputFile } from './input-file.js';
import { headerOf } from './message-file.js';

/** `unchecked`: the copy is there, and its provider holds only the public key. */
export type Copies = Record<string, CopyStatus | { status: 'unchecked' }>;

export async function copiesIn(
  kms: KMSIntegrationService,
  input: InputFile,
  keyId: string,
  context?: Context,
): Promise<Copies> {
  const { providers } = await kms.checkCopies(keyId, await headerOf(input), { context });
  return Object.fromEntries(
    Object.entries(providers).map(([name, copy]) => [
      name,
      // At any other provider, this code means a copy that it cannot open.
      copy.code === 'ERR_UNSUPPORTED' && kms.getProvider(name).type === 'rsa'
        ? { status: 'unchecked' }
        : copy,
    ]),
  );
}

/** What is wrong at the providers that are written to, if anything. */
export function shortfall(copies: Copies, { fallbackOrder }: KMSOptions): string | undefined {
  const writers = fallbackOrder?.map(reportedName) ?? Object.keys(copies);
  const problems = Object.entries(copies).flatMap(([name, copy]) => {
    if (!writers.includes(name)) return [];
    return copy.status === 'missing'
      ? `no copy at ${name}`
      : copy.status === 'failed'
        ? `${name}: ${copy.error}`
        : [];
  });
  if (problems.length > 0) return problems.join('; ');
  return countOpened(copies) === 0 ? 'no copy can be opened here' : undefined;
}

export function countOpened(copies: Copies): number {
  return Object.values(copies).filter(({ status }) => status === 'ok').length;
}
