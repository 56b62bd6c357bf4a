export { inspect } from './envelope/inspect.js';
export { KmsError } from './errors.js';
export { KMSIntegrationService } from './service.js';

export type { AuditEntry } from './audit/entry.js';
export type { Actor, AuthorizeRequest, KMSOptions, ProviderOptions } from './config/options.js';
export type { Context } from './context.js';
export type { Inspection } from './envelope/inspect.js';
export type { ErrorCode, ProviderFailure } from './errors.js';
export type { KMSEvents } from './monitoring/events.js';
export type { HealthReport } from './monitoring/health.js';
export type { CallOptions, CryptoOptions } from './operations/call.js';
export type { CopyReport } from './operations/check-copies.js';
export type { Envelope, EnvelopeDecryptResult } from './operations/envelopes.js';
export type { GenerateKeyResult, KeyChange, KeyInfo, KeyList } from './operations/keys.js';
export type { DecryptResult, EncryptResult } from './operations/messages.js';
export type { ProviderHandle } from './operations/provider-handle.js';
export type { Signature } from './operations/signing.js';
export type { Copy, CryptoCall, KeyRef, Provider } from './providers/provider.js';
