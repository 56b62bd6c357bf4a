import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { overLimit } from '../../envelope/format.js';
import type { KmsError } from '../../errors.js';
import { decryptFields, encryptFields, type FieldsOptions, searchTerms } from '../../fields/index.js';
import { fieldEntries } from '../../fields/options.js';
import { own, parsePath, type Step } from '../../fields/paths.js';
import { badArgument } from '../../operations/arguments.js';
import type { Parts } from '../parts.js';
import { type Call, route } from '../route.js';
import { dataRing } from './keyrings.js';
import { names } from './schemas.js';

const MAX_RECORDS = 1000;
const MAX_FIELDS = 100;
const MAX_DEPTH = 100;
/** They are worked through without a pause, in which no other request is served. */
const MAX_VALUES = 10_000;

/** These are repeated for each value, so a long one would make a small request into a huge reply. */
const name = z.string().max(256);

const field = z.strictObject({
  index: z.union([z.boolean(), name]).optional(),
  normalize: z.enum(['lowercase', 'digits']).optional(),
  deterministic: z.boolean().optional(),
  optional: z.boolean().optional(),
});

const layout = z.strictObject({
  table: name.describe('Names the kind of record. Tokens are bound to it.'),
  fields: z
    .union([z.array(name), z.record(name, z.union([z.literal(true), field]))])
    .refine((fields) => Object.keys(fields).length <= MAX_FIELDS, `expected at most ${MAX_FIELDS}`),
  idField: z.union([name, z.array(name).max(MAX_FIELDS)]).optional(),
  partial: z.boolean().optional(),
});

const records = z.array(z.record(z.string(), z.unknown())).max(MAX_RECORDS);

export function fieldRoutes(app: FastifyInstance, { keyrings }: Parts): void {
  async function withOptions<T>(
    call: Call<z.infer<typeof layout> & { records?: object[] }>,
    work: (options: FieldsOptions) => Promise<T>,
  ): Promise<T> {
    const { body, actor } = call;
    const { table, fields, idField, partial } = body;
    checkValue(body, 0);
    const ring = await keyrings.get(dataRing(call), { actor });
    try {
      checkAmount(body.records ?? [], fields);
      return await work({ ring, table, fields, idField, partial, actor });
    } catch (error) {
      const { code, causes, message } = error as KmsError;
      // Here the options are the caller's, and not the server's configuration.
      throw code === 'ERR_CONFIG' && !causes ? badArgument(message) : error;
    }
  }
  const common = { method: 'POST', path: 'keyrings/:ring', exact: true } as const;
  const ofRecords = { ...common, body: layout.extend({ records }), result: z.object({ records }) };

  route(app, {
    ...ofRecords,
    url: '/v1/keyrings/:ring/fields/encrypt',
    operation: 'encryptFields',
    summary: 'Put tokens in the listed fields of records, and index terms beside them',
    capability: 'encrypt',
    handle: async (call) => ({
      records: await withOptions(call, (options) => encryptFields(call.body.records, options)),
    }),
  });

  route(app, {
    ...ofRecords,
    url: '/v1/keyrings/:ring/fields/decrypt',
    operation: 'decryptFields',
    summary: 'Give records their values back',
    capability: 'decrypt',
    async handle(call) {
      const opened = await withOptions(call, (options) => decryptFields(call.body.records, options));
      return { records: JSON.parse(JSON.stringify(opened, asJson)) as typeof opened };
    },
  });

  route(app, {
    ...common,
    url: '/v1/keyrings/:ring/fields/search',
    operation: 'searchTerms',
    summary: 'What to look for in the database, to find the records with a value',
    capability: 'encrypt',
    body: layout.extend({ path: name, value: z.unknown() }),
    result: z.object({ terms: names }),
    handle: async (call) => ({
      terms: await withOptions(call, (options) => searchTerms(call.body.path, call.body.value, options)),
    }),
  });
}

/** With `[]` and `*`, a small body can hold half a million values. */
function checkAmount(records: readonly object[], fields: FieldsOptions['fields']): void {
  let values = 0;
  const visit = (value: unknown, steps: readonly Step[], at: number): void => {
    const step = steps[at];
    let inner: unknown[] = [];
    if (step !== undefined && typeof value === 'object' && value !== null)
      inner = typeof step === 'string' ? [own(value as Record<string, unknown>, step)] : Object.values(value);
    if (inner.length === 0 && ++values > MAX_VALUES)
      throw overLimit(`the fields have over ${MAX_VALUES} values in these records; send fewer at a time`);
    for (const item of inner) visit(item, steps, at + 1);
  };
  for (const [path] of fieldEntries(fields)) {
    const steps = parsePath(path);
    for (const record of records) visit(record, steps, 0);
  }
}

/** The parser has already rounded a large number, and the record would come back changed. */
function checkValue(value: unknown, depth: number): void {
  if (typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER)
    throw badArgument('a number of 2^53 or more would lose digits; send it as a string');
  if (typeof value !== 'object' || value === null) return;
  if (depth > MAX_DEPTH) throw overLimit(`a record is over ${MAX_DEPTH} levels deep`);
  for (const item of Object.values(value)) checkValue(item, depth + 1);
}

/** The library can encrypt values that JSON has no form for. */
function asJson(this: Record<string, unknown>, name: string, value: unknown): unknown {
  const original = this[name];
  return Buffer.isBuffer(original)
    ? original.toString('base64')
    : typeof value === 'bigint'
      ? String(value)
      : value;
}
