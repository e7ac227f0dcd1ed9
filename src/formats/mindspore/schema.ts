// MindSpore's .ckpt is a run of protobuf records: Value { 1: name, 2: Tensor { 1: dims, 2: type, 3: content } }.
import type { DType } from '../../tensor/dtype';

export const TYPE_NAMES: Partial<Record<DType, string>> = {
  bool: 'Bool',
  int8: 'Int8',
  int16: 'Int16',
  int32: 'Int32',
  int64: 'Int64',
  uint8: 'UInt8',
  uint16: 'UInt16',
  uint32: 'UInt32',
  uint64: 'UInt64',
  float16: 'Float16',
  float32: 'Float32',
  float64: 'Float64',
  bfloat16: 'BFloat16',
};

/** A string's type. Its content is UTF-32. */
export const STRING_TYPE = 'str';

/** An optional trailer: this word, and the CRC-32 of all before it as a big-endian number of 10 bytes. */
export const CRC_MARK = 'crc_num';
export const CRC_TRAILER_BYTES = CRC_MARK.length + 10;
