import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { build, defineConfig } from 'rolldown';

const { exports, bin } = JSON.parse(readFileSync(new URL('package.json', import.meta.url), 'utf8'));
const published = [...Object.values(exports).flatMap((entry) => entry.default ?? []), bin.polykms];
const entries = [
  ...published.map((path) => /dist\/(.*)\.js$/.exec(path)[1]),
  'providers/pkcs11/worker',
  // For tests that run an adapter in a process of its own.
  'config/providers/index',
];

const BUNDLED = '?bundled';

/** Gives an import that ends in `?bundled` as text, so that the status page's script is checked like other source. */
export const browserScripts = {
  name: 'browser-scripts',
  resolveId: (id, importer) => (id.endsWith(BUNDLED) ? resolve(dirname(importer), id) : null),
  async load(id) {
    if (!id.endsWith(BUNDLED)) return null;
    const { output } = await build({ input: id.slice(0, -BUNDLED.length), write: false });
    return `export default ${JSON.stringify(output[0].code)};`;
  },
};

// Node takes about a millisecond for each module that it loads, which made most of the time to import the package.
// So our own files are joined. Libraries stay outside, and nothing is minified.
export default defineConfig({
  input: Object.fromEntries(entries.map((name) => [name, `src/${name}.ts`])),
  platform: 'node',
  plugins: [browserScripts],
  external: (id) => /^[\w@]/.test(id) && !id.startsWith('src/') && !/^[A-Z]:/i.test(id),
  output: {
    dir: 'dist',
    cleanDir: true,
    chunkFileNames: 'chunks/[name]-[hash].js',
    minifyInternalExports: false,
  },
});
