// What a graph server and its clients say to each other: MessagePack values on one gRPC stream for each client.
import { decode, encode, ExtensionCodec } from '@msgpack/msgpack';
import type { DType } from '../../tensor/dtype';
import { bytesOf } from '../../tensor/source';
import { Matrix, type NumberArray } from '../matrix';

export const DEFAULT_HOST = '127.0.0.1';
/** MindSpore's. */
export const DEFAULT_PORT = 50051;
/** Four million node numbers, which is far more than a batch. */
export const DEFAULT_MAX_REQUEST_BYTES = 16 << 20;
/** One answer takes about a second at this size, for which the other clients wait. */
export const MAX_ANSWER_VALUES = 2 ** 25;

/** The version is in the path, so that a client of another version is refused. */
export const SESSION = {
  path: '/mg_align.graph.v1/Session',
  requestStream: true,
  responseStream: true,
  requestSerialize: (bytes: Buffer): Buffer => bytes,
  requestDeserialize: (bytes: Buffer): Buffer => bytes,
  responseSerialize: (bytes: Buffer): Buffer => bytes,
  responseDeserialize: (bytes: Buffer): Buffer => bytes,
};

/** Each side asks after so long a silence, and gives the other up if it has no answer after as long again. */
const SILENCE_MS = 20_000;
export const KEEP_ALIVE = { 'grpc.keepalive_time_ms': SILENCE_MS, 'grpc.keepalive_timeout_ms': SILENCE_MS };

export const addressOf = (host: string, port: number): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

/** A session's first request is "open", with the seed. */
export type Request = [method: string, ...args: unknown[]];
export type Answer = { value: unknown } | { subject: string; reason: string };

/** What "open" answers. */
export interface Opening {
  nodeCount: number;
  edgeCount: number;
  maxRequestBytes: number;
}

/** An array's place here is its extension type. MessagePack has a Uint8Array of its own. */
const ARRAYS = [Int32Array, Float32Array, Float64Array, Int8Array, Int16Array, Uint16Array, Uint32Array];
const MATRIX = ARRAYS.length;

const extensionCodec = new ExtensionCodec();
ARRAYS.forEach((kind, type) =>
  extensionCodec.register({
    type,
    encode: (value) => (ArrayBuffer.isView(value) && value.constructor.name === kind.name ? bytesOf(value) : null),
    // A copy, as the bytes in a message are not aligned.
    decode: (bytes) => new kind(new Uint8Array(bytes).buffer),
  }),
);
extensionCodec.register({
  type: MATRIX,
  encode: (value) => (value instanceof Matrix ? packed([value.data, value.rows, value.width, value.dtype]) : null),
  decode: (bytes) => new Matrix(...(unpacked(bytes) as [NumberArray, number, number, DType])),
});

export function packed(value: unknown): Buffer {
  const bytes = encode(value, { extensionCodec, ignoreUndefined: true });
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** No list is longer than its message, so a false length cannot make us reserve memory. */
export function unpacked(bytes: Uint8Array): unknown {
  const plain = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
  return decode(plain, { extensionCodec, maxArrayLength: bytes.length, maxMapLength: bytes.length });
}
