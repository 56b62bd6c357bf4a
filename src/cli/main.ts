#!/usr/bin/env node
import { type CommandEntry, run } from './program.js';

// A command's file is loaded only when it runs, so it may import whatever it needs at its top.
// prettier-ignore
const COMMANDS: CommandEntry[] = [
  ['keys', 'create, list, rotate and disable keys', () => import('./commands/keys.js')],
];

await run(COMMANDS, process.argv.slice(2));
