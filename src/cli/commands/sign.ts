import type { Command } from 'commander';
import { resolve } from 'node:path';
import { stat } from 'node:fs/promises';
import { quote } from '../../errors.js';
import { SIGNED_DATA } from '../../operations/signing.js';
import { usageError } from '../errors.js';
import { readInput } from '../input-file.js';
import { FORCE_OPTION, writeOutput } from '../output-file.js';
import { note } from '../output.js';
import { withService } from '../session.js';
import { SIGNATURE_SUFFIX } from '../signature-file.js';

interface Options {
  key: string;
  output?: string;
  raw?: string;
  force?: boolean;
}

export function define(sign: Command): void {
  sign
    .argument('<file>', 'a file, or - for standard input')
    .requiredOption('-k, --key <name>', 'a signing key')
    .option(
      '-o, --output <file>',
      `where to write the signature, as JSON (default: the name with ${SIGNATURE_SUFFIX} added)`,
    )
    .option('--raw <file>', "also write the signature's bare bytes, as openssl takes them")
    .option(...FORCE_OPTION)
    .action((path: string, { key, output, raw, force }: Options) =>
      withService(sign, async (kms) => {
        const target = output ?? (path === '-' ? '-' : path + SIGNATURE_SUFFIX);
        if (raw !== undefined && (raw === '-' || resolve(raw) === resolve(target))) {
          throw usageError('--raw needs a file of its own');
        }
        const data = await readInput(path, SIGNED_DATA.maxBytes);
        const input = await stat(path === '-' ? '/dev/stdin' : path).catch(() => undefined);
        // Inside the first write, so that neither file appears unless both can.
        async function* signed(): AsyncGenerator<string> {
          const signature = await kms.sign(key, data);
          if (raw !== undefined)
            await writeOutput(raw, Buffer.from(signature.signature, 'base64'), { force, input });
          yield `${JSON.stringify(signature, null, 2)}\n`;
        }
        await writeOutput(target, signed, { force, input });
        if (output === undefined && path !== '-') note(`Wrote ${quote(target)}.`);
      }),
    );
}
