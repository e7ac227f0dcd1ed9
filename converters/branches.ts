// What a TF.js model's layer graph says about the pairing of layers by their order, which branches make uncertain.
import type { Layer } from './layers';

const bitOf = ({ node }: Layer): bigint => 1n << BigInt(node!.index);

/** Whether what one layer computes reaches the other, or the layers are parts of one. Unknown counts as yes. */
export function areInLine(x: Layer, y: Layer): boolean {
  if (!x.node || !y.node || x.node === y.node) return true;
  return ((x.node.upstream & bitOf(y)) | (y.node.upstream & bitOf(x))) !== 0n;
}

/** `layers` with their branches in the order that the other model has them. No layer moves before one that feeds it. */
export function inOrderOf(others: Layer[], layers: Layer[], areAlike: (x: Layer, y: Layer) => boolean): Layer[] {
  if (!layers.every(({ node }) => node)) return layers;
  const [placed, waiting] = [[] as Layer[], new Set(layers)];
  let waitingBits = layers.reduce((bits, layer) => bits | bitOf(layer), 0n);
  for (const other of others) {
    const ready = [...waiting].filter((one) => areAlike(one, other) && (one.node!.upstream & waitingBits) === 0n);
    const last = placed.at(-1)?.node;
    const next =
      ready.find(({ node }) => node === last) ?? ready.find(({ node }) => node!.follows === last) ?? ready[0];
    if (!next) continue;
    placed.push(next);
    waiting.delete(next);
    waitingBits &= ~bitOf(next);
  }
  return [...placed, ...waiting];
}
