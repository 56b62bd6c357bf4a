import { z } from 'zod';

/** One request. It has no field that could hold a token, a body or a query. */
export const trailEntry = z.object({
  timestamp: z.string().describe('When it was answered, in ISO 8601.'),
  requestId: z.string(),
  operation: z.string().describe("The route's operationId, or `unknown`."),
  resource: z.string().optional().describe('The policy path that it was about.'),
  status: z.enum(['success', 'failure']),
  httpStatus: z.int(),
  code: z.string().optional(),
  accessor: z.string().optional().describe('Absent without a known token.'),
  tokenName: z.string().optional(),
  address: z.string().optional(),
  provider: z.string().optional(),
  degraded: z.boolean().optional(),
  duration: z.number().describe('Milliseconds.'),
  count: z.int().optional().describe('How many rate-limited requests it stands for.'),
});

export type TrailEntry = z.infer<typeof trailEntry>;

/** As it is stored: `at` is in milliseconds since the epoch. */
export type StoredEntry = Omit<TrailEntry, 'timestamp' | 'status'> & { at: number };
