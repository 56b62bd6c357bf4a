import { z } from 'zod';

export interface AuditOptions {
  /** Entries kept in memory for `getAuditLog`. Default: 10 000. */
  capacity?: number;
}

export const auditSchema = z.strictObject({ capacity: z.int().min(1).max(10_000_000).optional() });
