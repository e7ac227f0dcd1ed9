// Records the subexpressions of an mG model as if they were layers.
import { setObserver, type Observer, type Piece } from '../../src/runtime/observer';
import type { Session } from './session';
import type { Core, Layer, Tensor, Variable } from './types';

const standIns = new WeakMap<Piece, Layer>();

function layerFor(piece: Piece): Layer {
  if (!standIns.has(piece)) {
    const weights = [...(piece.variables ?? [])].map(([name, variable]) => ({
      originalName: `piece/${name}`,
      read: () => variable as Variable,
    }));
    const standIn = { name: 'piece', weights, layers: piece.names && [], getConfig: () => ({}) };
    standIns.set(piece, (piece.layer ?? standIn) as Layer);
  }
  return standIns.get(piece)!;
}

function observerFor(tf: Core, session: Session): Observer {
  return {
    get detailed() {
      return session.detailed;
    },
    call: (piece, inputs, run) => session.call(tf, layerFor(piece), inputs, run, { piece }),
    targets: (tensors) => session.announceBatch({ inputs: [], targets: tensors as Tensor[] }),
    replayedGraph: (model, tensors, own) => session.replayedGraph(tf, model as Layer, tensors as Tensor[], own),
    skipsDropout: (rate) => session.skipsDropout(rate),
    count: (name, rounds) => session.countIterations(name, rounds),
    unseen: (run) => session.unseen(run),
  };
}

export function observeModels(tf: Core, current: () => Session | undefined): void {
  setObserver(() => {
    const session = current();
    return session && observerFor(tf, session);
  });
}
