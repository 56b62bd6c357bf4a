export { mask, type MaskKind } from './mask.js';
export type { FallbackReader, FieldOptions, FieldsOptions } from './options.js';
export { decryptFields, encryptFields, searchTerms } from './records.js';
export { suggestFields, type FieldSuggestion } from './suggest.js';
