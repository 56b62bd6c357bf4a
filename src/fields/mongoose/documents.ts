import { formatPath, Draft, own } from '../paths.js';
import { decryptSlot, encryptSlot, rewrite } from '../records.js';
import { untranslated, type Layout } from './layout.js';
import { asDoc, plain } from './plain.js';
import type { Doc } from './types.js';

/** `id` stands in where the document has none: a replacement takes it from its filter. */
export async function encryptDocument(layout: Layout, given: unknown, id?: unknown): Promise<Doc> {
  const doc = asDoc(plain(given), 'a document');
  for (const alias of layout.aliases) {
    const slots = new Draft(doc).slots(alias, 'an alias');
    if (slots.some(({ holder, name }) => Object.hasOwn(holder, name))) throw untranslated(formatPath(alias));
  }
  const record = { _id: doc._id ?? id };
  return rewrite(doc, layout.fields, (field, slot) => encryptSlot(field, slot, record));
}

export async function decryptDocument(layout: Layout, doc: unknown): Promise<Doc | null> {
  if (doc == null) return null;
  return rewrite(doc, layout.fields, (field, slot, record) => {
    // Older values may be binary, and readers take a Buffer.
    if (own(slot.holder, slot.name) != null) slot.holder[slot.name] = plain(slot.holder[slot.name]);
    return decryptSlot(field, slot, record);
  });
}
