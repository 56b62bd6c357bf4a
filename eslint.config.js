import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

// Top to bottom. A folder may import from its own row and from the rows below it.
const layers = [
  ['cli', 'server'],
  ['secrets', 'migrate', 'fields'],
  ['keyrings'],
  ['service', 'operations', 'store'],
  ['monitoring', 'audit', 'envelope', 'breaker', 'config'],
  ['providers'],
];

const importsPointDown = layers.slice(1).map((row, index) => {
  const above = layers.slice(0, index + 1).flat();
  const regex = `^(\\.\\./)+(${above.join('|')})(/|\\.js$)`;
  return {
    files: row.map((folder) => `src/${folder}/**`),
    rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message: 'Imports point down.' }] }] },
  };
});

export default defineConfig(
  { ignores: ['dist', '.services'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // An async function without await is how a synchronous throw becomes a rejection.
      '@typescript-eslint/require-await': 'off',
      // It takes the test for an optional method as a use of that method.
      '@typescript-eslint/unbound-method': 'off',
      // It asks for `cause`, and a library's error can hold keys and credentials.
      'preserve-caught-error': 'off',
    },
  },
  importsPointDown,
);
