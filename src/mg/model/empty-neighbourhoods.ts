// Warns where a node without messages gets 0 from min or max, and that 0 would win over real labels.
import type { Links } from '../../graph/links';
import { viewOf } from '../../runtime/heap';
import type { Part, PartOf } from '../compiler/parts';
import type { Frame } from '../frame';
import type { Label } from '../labels';
import { placeOf } from '../language/errors';

/** The first node that no link leads to, or -1. */
const firstLonely = new WeakMap<Links, number>();

/** Each image is reported once. */
export class EmptyNeighbourhoods {
  /** Set for made-up data, and for a model with weights: in a network 0 is the usual value, as in other libraries. */
  isMuted = false;
  private readonly reported = new Set<Part>();

  constructor(private readonly warn: (message: string) => void) {}

  check(image: PartOf<'image'>, x: Label[], result: Label[], frame: Frame): void {
    const { f, node } = image.sigma;
    if (!f.unstatedIdentity || this.isMuted || this.reported.has(image)) return;
    const links = frame.links(image.direction);
    if (!firstLonely.has(links)) firstLonely.set(links, links.degrees().indexOf(0));
    if (firstLonely.get(links)! < 0) return;
    const sign = Math.sign(f.unstatedIdentity);
    const losesToZero = (label: Label): boolean =>
      label.dtype !== 'bool' && viewOf(label).some((value) => value * sign > 0);
    if (![...x, ...result].some(losesToZero)) return;
    this.reported.add(image);
    const { name, span } = node;
    this.warn(
      `${span ? placeOf(span) : 'program'}: a node without messages gets 0 from "${name}", which is ` +
        `${sign > 0 ? 'less' : 'more'} than other labels here. Write ${name}[${sign > 0 ? 'inf' : '-inf'}] ` +
        `for the identity, as shortest paths need, or ${name}[0] to keep 0`,
    );
  }
}
