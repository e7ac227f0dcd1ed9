// The storage class that torch.save names for each dtype. Newer dtypes have none, and are saved as untyped bytes.
import type { DType } from '../../tensor/dtype';

export const STORAGE_CLASSES: Partial<Record<DType, string>> = {
  float64: 'DoubleStorage',
  float32: 'FloatStorage',
  float16: 'HalfStorage',
  bfloat16: 'BFloat16Storage',
  int64: 'LongStorage',
  int32: 'IntStorage',
  int16: 'ShortStorage',
  int8: 'CharStorage',
  uint8: 'ByteStorage',
  bool: 'BoolStorage',
};
