import type { Command } from 'commander';
import { JSON_OPTION, printTable, report, warn } from '../output.js';
import { withService } from '../session.js';

export function define(keys: Command): void {
  keys
    .command('list')
    .description('list the keys, and the providers that hold each')
    .option(...JSON_OPTION)
    .action((options: { json?: boolean }, command: Command) =>
      withService(command, async (kms) => {
        const list = await kms.listKeys();
        for (const [name, result] of Object.entries(list.providers)) {
          if (result.status === 'failed') warn(`the keys at ${name} are not listed: ${result.error}`);
        }
        report(options, list, () =>
          printTable([
            ['KEY', 'PROVIDERS'],
            ...list.keys.map((key) => [key.keyId, key.providers.join(', ')]),
          ]),
        );
      }),
    );
}
