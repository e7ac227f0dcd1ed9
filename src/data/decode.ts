// Decodes PNG and JPEG.
import jpeg from 'jpeg-js';
import { PNG } from 'pngjs';
import { InputError, messageOf } from '../errors';
import { gathered, type NDArray } from './values';

const MAX_PIXELS = 100e6;

export const isJpeg = (bytes: Uint8Array): boolean => bytes[0] === 0xff && bytes[1] === 0xd8 && bytes[2] === 0xff;
export const isEncodedImage = (bytes: Uint8Array): boolean =>
  isJpeg(bytes) || Buffer.from(bytes.subarray(0, 4)).toString('latin1') === '\x89PNG';

/** To uint8 [height, width, 3] in RGB; with `channels` 1, only the first. JPEG decoders differ by a few levels. */
export function decodeImage(
  bytes: Uint8Array,
  { channels = 3, label = 'image' }: { channels?: 1 | 3; label?: string } = {},
): NDArray {
  if (!isEncodedImage(bytes)) throw new InputError(label, 'is neither PNG nor JPEG');
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  try {
    if (!isJpeg(bytes) && buffer.readUInt32BE(16) * buffer.readUInt32BE(20) > MAX_PIXELS)
      throw new Error(`it has over ${MAX_PIXELS} pixels`);
    const { width, height, data } = isJpeg(bytes)
      ? jpeg.decode(buffer, { useTArray: true, tolerantDecoding: false, maxResolutionInMP: MAX_PIXELS / 1e6 })
      : PNG.sync.read(buffer);
    return gathered({ dtype: 'uint8', shape: [data.length], data }, [height, width, channels], [4 * width, 4, 1]);
  } catch (error) {
    throw new InputError(label, `cannot be decoded: ${messageOf(error)}`);
  }
}
