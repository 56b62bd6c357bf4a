import { readFileSync } from 'node:fs';
import { defineConfig } from 'rolldown';

const { exports, bin } = JSON.parse(readFileSync(new URL('package.json', import.meta.url), 'utf8'));
const published = [...Object.values(exports).flatMap((entry) => entry.default ?? []), bin.polykms];
const entries = [
  ...published.map((path) => /dist\/(.*)\.js$/.exec(path)[1]),
  'providers/pkcs11/worker',
  // For tests that run an adapter in a process of its own.
  'config/providers/index',
];

// Node takes about a millisecond for each module that it loads, which made most of the time to import the package.
// So our own files are joined. Libraries stay outside, and nothing is minified.
export default defineConfig({
  input: Object.fromEntries(entries.map((name) => [name, `src/${name}.ts`])),
  platform: 'node',
  external: (id) => /^[\w@]/.test(id) && !id.startsWith('src/') && !/^[A-Z]:/i.test(id),
  output: {
    dir: 'dist',
    cleanDir: true,
    chunkFileNames: 'chunks/[name]-[hash].js',
    minifyInternalExports: false,
  },
});
