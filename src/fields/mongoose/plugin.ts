import { z } from 'zod';
import { badConfig, check } from '../../config/check.js';
import { fieldEntries, fieldSchema, fieldsSchema } from '../options.js';
import { guardModel } from './model.js';
import { register, registrationsOf, type EncryptionPluginOptions } from './registrations.js';
import type { Model, Schema } from './types.js';

const optionsSchema = fieldsSchema
  .omit({ partial: true, signal: true })
  .extend({ table: fieldsSchema.shape.table.optional(), idField: z.literal('_id').optional() });

const watched = new WeakSet<object>();

/** A Mongoose plugin that encrypts the listed fields: `schema.plugin(encryptionPlugin, { ring, fields })`. */
export function encryptionPlugin(mongooseSchema: object, options?: EncryptionPluginOptions): void {
  const schema = mongooseSchema as Schema;
  if (typeof schema?.indexes !== 'function') throw badConfig('pass encryptionPlugin to schema.plugin()');
  const checked = check(optionsSchema, options);
  for (const [path, field] of fieldEntries(checked.fields)) check(fieldSchema, field, 'fields', path);
  const models = schema.base.connections.flatMap((connection) => Object.values(connection.models));
  if (models.some((model) => model.schema === schema)) {
    throw badConfig('add the plugin before the model is made: afterwards it would encrypt nothing');
  }
  register(schema, checked);

  // Mongoose calls init() as it makes a model. The static reaches discriminators, which the event does not,
  // and the event still comes if the user replaces the static.
  const init = (schema.statics.init ?? schema.base.Model.init) as (this: Model) => unknown;
  schema.statics.init = function (this: Model) {
    guardModel(this);
    return init.call(this);
  };
  schema.on('init', guardModel);
  if (!watched.has(schema.base)) schema.base.plugin(refuseOnSubdocuments);
  watched.add(schema.base);
}

/** A subdocument has no collection to guard. Only a global plugin gets to see the schema that embeds it. */
function refuseOnSubdocuments(parent: Schema): void {
  const embedded = new Set(parent.childSchemas.map(({ schema }) => schema));
  for (const schema of embedded) {
    if (registrationsOf(schema).length > 0) {
      throw badConfig('add the plugin to the top-level schema, with paths such as "address.street"');
    }
    for (const child of schema.childSchemas) embedded.add(child.schema);
    for (const child of Object.values(schema.discriminators ?? {})) embedded.add(child);
  }
}
