export { openKeyrings } from './keyrings.js';

export type { KeyringInfo, VersionInfo } from './info.js';
export type { EncryptOptions, Keyring, SearchOptions, TokenOptions } from './keyring.js';
export type { CreateOptions, Keyrings } from './keyrings.js';
export type { KeyringsOptions } from './options.js';
export type { RotateAfter } from './records.js';
