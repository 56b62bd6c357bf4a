export { openAccess } from './access/access.js';
export { startServer } from './server.js';

export type { Access, PolicyInfo } from './access/access.js';
export type { Capability, Rule } from './access/policy.js';
export type { TokenInfo, TokenOptions } from './access/tokens.js';
export type { ServerOptions } from './options.js';
export type { Server } from './server.js';
