// The JSON at the start of each MindRecord file: the schema, the other shards, and where the pages of rows lie.
import * as v from 'valibot';
import { blaming, InputError } from '../../errors';
import { readBytes } from '../../formats/checkpoint';
import { parseAs } from '../../formats/schema';
import { isMindRecord } from '../recognise';

export const SIZES = {
  header: { least: 16 << 10, usual: 16 << 20, most: 128 << 20 },
  page: { least: 32 << 10, usual: 32 << 20, most: 256 << 20 },
};
export const MAX_SHARDS = 1000;
export const RECORD_TYPES = ['int32', 'int64', 'float32', 'float64', 'string', 'bytes'] as const;

const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const list = <T extends v.GenericSchema>(item: T): v.GenericSchema<unknown, v.InferOutput<T>[]> =>
  v.pipe(
    v.nullish(v.array(item)),
    v.transform((items) => items ?? []),
  );
const field = v.object({
  type: v.picklist(RECORD_TYPES),
  shape: v.optional(v.array(v.pipe(v.number(), v.safeInteger(), v.minValue(-1)))),
});

const page = v.object({
  end_row_id: count,
  page_id: count,
  page_size: count,
  page_type: v.picklist(['RAW_DATA', 'BLOB_DATA']),
  page_type_id: count,
  row_group_ids: list(v.object({ id: count, offset: count })),
  shard_id: count,
  start_row_id: count,
});

const header = v.object({
  header_size: count,
  index_fields: list(v.object({ index_field: v.string(), schema_id: count })),
  page: list(page),
  page_size: v.pipe(count, v.maxValue(SIZES.page.most)),
  compression_size: v.optional(v.number()),
  schema: v.strictTuple([
    v.object({ blob_fields: list(v.string()), desc: v.optional(v.string(), ''), schema: v.record(v.string(), field) }),
  ]),
  shard_addresses: v.pipe(v.array(v.string()), v.maxLength(MAX_SHARDS)),
  shard_id: count,
  statistics: v.optional(v.unknown(), null),
  version: v.picklist(['2.0', '3.0']),
});

export type Header = v.InferOutput<typeof header>;
export type Page = v.InferOutput<typeof page>;
export type RecordField = v.InferOutput<typeof field>;

export function readHeader(file: string): Header {
  const head = readBytes(file, 0, 64);
  if (!isMindRecord(head))
    throw new InputError(file, 'has no MindRecord header; it may be encrypted, or its writer did not finish');
  const length = head.readUInt32LE();
  if (length > SIZES.header.most)
    throw new InputError(file, `has a header of ${length} bytes (limit ${SIZES.header.most})`);
  const text = readBytes(file, 8, length);
  if (text.length < length) throw new InputError(file, `is cut short inside its header, at byte ${8 + text.length}`);
  return parseAs(
    header,
    blaming(file, () => JSON.parse(text.toString()) as unknown),
    file,
  );
}

export const startOf = ({ header_size, page_size }: Header, { page_id }: Pick<Page, 'page_id'>): number =>
  header_size + page_id * page_size;
