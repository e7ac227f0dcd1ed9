// MGVerifier: bounds that a model's outputs keep for every graph in a region, and whether its classes can change there.
import { checkCount, InputError } from '../../errors';
import { Matrix } from '../../graph/matrix';
import { unseen } from '../../runtime/observer';
import tf from '../../runtime/tf';
import { checkOptions } from '../../suggest';
import type { Part } from '../compiler/parts';
import { typesText } from '../labels';
import type { ModelInputs } from '../model/inputs';
import { compiledOf, MGModel } from '../model/model';
import { Analysis } from './analysis';
import type { Bounded } from './bounded';
import { leafRules } from './leaves';
import { regionOf, type Uncertainty } from './region';
import type { PsiRule } from './rule';
import { Tightener } from './tightener';
import type { IntervalRules } from './user-rules';

/** Up to about ten seconds' work for one label. */
const DEFAULT_EFFORT = 100_000_000;

export interface VerifierOptions {
  /** For functions that have no built-in rule, by the names that the program calls them. */
  rules?: IntervalRules;
  /** The most steps spent on tightening one label. With 0, only intervals are used. */
  effort?: number;
}

/** Of one output, entry by entry. Both are NaN where the entry may be NaN, or anything else. */
export interface Bounds {
  lower: Matrix;
  upper: Matrix;
}

/** Each has an entry for each node. */
export interface Classification {
  /** The column with the highest score on the graph as it is given. */
  classes: number[];
  /** True if that is proven to be the only highest in the whole region. False means "not proven". */
  certain: boolean[];
  /** The least by which it leads every other column. It is positive where the class is certain. */
  margins: number[];
}

function boundsOf({ lower, upper, rows, width, dtype }: Bounded): Bounds {
  const Carrier = { float32: Float32Array, int32: Int32Array, bool: Uint8Array }[dtype];
  const matrix = (ends: Float64Array): Matrix => new Matrix(new Carrier(ends), rows, width, dtype);
  return { lower: matrix(lower), upper: matrix(upper) };
}

function marginOf(scores: Bounded, best: number, tightener: Tightener, steps: number): number {
  const first = best - (best % scores.width);
  let margin = Infinity;
  for (let other = first; other < first + scores.width; other++) {
    if (other === best) continue;
    const leads = [tightener.gap(scores, best, scores, other, steps), scores.lead?.(best, other) ?? -Infinity];
    margin = Math.min(margin, Math.max(...leads.map((lead) => (Number.isNaN(lead) ? -Infinity : lead))));
  }
  return margin;
}

export class MGVerifier {
  private readonly rules: Map<Part, PsiRule>;
  private readonly effort: number;

  /** Refuses a model with a function that has no rule. */
  constructor(
    private readonly model: MGModel,
    options: VerifierOptions = {},
  ) {
    if (!(model instanceof MGModel)) throw new InputError('MGVerifier', 'needs a compiled mG model');
    const { rules = {}, effort = DEFAULT_EFFORT } = checkOptions('MGVerifier', options, ['rules', 'effort']);
    const { root, config } = compiledOf(model);
    if (config.precision) throw new InputError('MGVerifier', `bounds float32 models, not ${config.precision} ones`);
    this.effort = checkCount('effort', effort);
    this.rules = unseen(() => leafRules(root, rules));
  }

  private analyse(inputs: ModelInputs, uncertainty: Uncertainty, tightener: Tightener): Bounded[] {
    const { root, config } = compiledOf(this.model);
    let outputs: Bounded[] = [];
    tf.tidy(() => {
      const { x, ...graphs } = regionOf(inputs, uncertainty, config);
      outputs = unseen(() => new Analysis(this.rules, { ...graphs, tightener }, config).start(root, x));
    });
    tightener.renew();
    return outputs;
  }

  /** For each member of the model's result. */
  bounds(inputs: ModelInputs, uncertainty: Uncertainty = {}): Bounds[] {
    const tightener = new Tightener(this.effort);
    return this.analyse(inputs, uncertainty, tightener).map((label) => boundsOf(tightener.tighten(label)));
  }

  /** For a result with a score for each class. `output` picks the member of the tuple, counted from 0. */
  classify(inputs: ModelInputs, uncertainty: Uncertainty = {}, options: { output?: number } = {}): Classification {
    const { output = 0 } = checkOptions('classify', options, ['output']);
    const type = this.model.outputs[checkCount('output', output)];
    if (!type || type.width < 2)
      throw new InputError(
        'classify',
        `needs a score for each of 2 classes or more in output ${output}, but the model gives ${typesText(this.model.outputs)}`,
      );
    const tightener = new Tightener(this.effort);
    const scores = this.analyse(inputs, uncertainty, tightener)[output]!;
    const given = tf.tidy(() => unseen(() => this.model.call(inputs))[output]!.arraySync());
    const classes = given.map((row) => row.reduce((best, score, column) => (score > row[best]! ? column : best), 0));
    const steps = tightener.allowance(scores.size);
    const margins = classes.map((column, node) => marginOf(scores, node * type.width + column, tightener, steps));
    return { classes, certain: margins.map((margin) => margin > 0), margins };
  }
}
