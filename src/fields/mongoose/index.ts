export { encryptionPlugin } from './plugin.js';
export type { EncryptionPluginOptions } from './registrations.js';
