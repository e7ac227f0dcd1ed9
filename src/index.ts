// mg-align/tensor: streaming tensors, their files, and what can be measured of them.
export { InputError } from './errors';
export { openNpy, writeNpy } from './formats/npy';
export { openNpz } from './formats/npz';
export { difference, type Difference, type Extreme } from './tensor/difference';
export type { DType } from './tensor/dtype';
export { estimateDistance, fingerprint, samplePositions, type Fingerprint } from './tensor/fingerprint';
export { readValues, tensorFrom, type ByteReader, type Storage, type Stored, type TensorSource } from './tensor/source';
export type { Statistics } from './tensor/statistics';
