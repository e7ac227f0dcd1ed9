// What a compiler is told about the graphs that its models will see, and about how its loops end.
import { checkCount, InputError } from '../errors';
import type { HalfType } from '../runtime/rounding';
import { DTYPES, isDType, isFloat, type DType } from '../tensor/dtype';
import type { LabelType } from './labels';
import { checkOptions, suggestion } from '../suggest';

export type ElementType = Exclude<DType, `float8${string}`>;
export type Tolerance = Readonly<Partial<Record<ElementType | keyof typeof FALLBACKS, number>>>;

const FALLBACKS = { float: 'float32', int: 'int32', half: 'float16', double: 'float64' } as const;
const TYPES = Object.keys(DTYPES).filter((name) => !name.startsWith('float8'));
const DEFAULT_MAX_ITERATIONS = 10_000;

export function checkType(subject: string, type: string): ElementType {
  if (isDType(type) && TYPES.includes(type)) return type as ElementType;
  throw new InputError(subject, `"${type}" is none of ${TYPES.join(', ')}`);
}

export class LabelConfig {
  constructor(
    readonly type: ElementType,
    readonly size: number,
  ) {
    checkType(new.target.name, type);
    checkCount(`${new.target.name} size`, size, 1);
  }

  /** The type of the tensors that hold it. */
  get carrier(): LabelType {
    return { dtype: this.type === 'bool' ? 'bool' : isFloat(this.type) ? 'float32' : 'int32', width: this.size };
  }
}

export class NodeConfig extends LabelConfig {}
export class EdgeConfig extends LabelConfig {}

export interface ConfigOptions {
  /** Compute float64 as float32, and clip integers to int32, rather than refuse them. */
  narrow?: boolean;
  /** A fixpoint that has not settled after so many rounds fails. Default: 10,000. */
  maxIterations?: number;
  /** Through every round of a fixpoint (the default), or through the last alone, as libmg does. */
  gradient?: 'unrolled' | 'last-step';
}

type Rest = [matrixType?: ElementType, tolerance?: Tolerance, options?: ConfigOptions];

export class CompilerConfig {
  readonly narrow: boolean;
  readonly maxIterations: number;
  readonly gradient: 'unrolled' | 'last-step';
  /** Set if a label is float16 or bfloat16: every float that the program computes is then rounded to it. */
  readonly precision?: HalfType;

  /** `matrixType` plays no part, because only the places of an adjacency's entries are used. */
  constructor(
    readonly nodeConfig: NodeConfig,
    readonly edgeConfig: EdgeConfig | null | undefined,
    readonly matrixType: ElementType = 'uint8',
    readonly tolerance: Tolerance = {},
    readonly useMultipleLoader = false,
    options: ConfigOptions = {},
  ) {
    const {
      narrow = false,
      maxIterations = DEFAULT_MAX_ITERATIONS,
      gradient = 'unrolled',
    } = checkOptions('config', options, ['narrow', 'maxIterations', 'gradient']);
    if (!(nodeConfig instanceof LabelConfig)) throw new InputError('config', 'needs a NodeConfig first');
    if (edgeConfig && !(edgeConfig instanceof LabelConfig))
      throw new InputError('config', 'needs an EdgeConfig second');
    checkType('matrixType', matrixType);
    for (const [key, value] of Object.entries(tolerance)) {
      const known = [...TYPES, ...Object.keys(FALLBACKS)];
      if (!known.includes(key)) throw new InputError('tolerance', `"${key}" is no type${suggestion(key, known)}`);
      if (!(typeof value === 'number' && value >= 0))
        throw new InputError('tolerance', `${value} is no number from 0 up`);
    }
    if (gradient !== 'unrolled' && gradient !== 'last-step')
      throw new InputError('gradient', 'must be "unrolled" or "last-step"');
    const types = [nodeConfig.type, edgeConfig?.type];
    if (types.includes('float64') && !narrow)
      throw new InputError('config', 'TF.js has no float64; use float32, or allow narrowing with { narrow: true }');
    [this.narrow, this.maxIterations, this.gradient] = [
      narrow,
      checkCount('maxIterations', maxIterations, 1),
      gradient,
    ];
    this.precision = types.find((type) => type === 'float16' || type === 'bfloat16');
  }

  static xaConfig = (nodes: NodeConfig, ...[matrix, tolerance, options]: Rest): CompilerConfig =>
    new CompilerConfig(nodes, undefined, matrix, tolerance, false, options);
  static xaiConfig = (nodes: NodeConfig, ...[matrix, tolerance, options]: Rest): CompilerConfig =>
    new CompilerConfig(nodes, undefined, matrix, tolerance, true, options);
  static xaeConfig = (nodes: NodeConfig, edges: EdgeConfig, ...[matrix, tolerance, options]: Rest): CompilerConfig =>
    new CompilerConfig(nodes, edges, matrix, tolerance, false, options);
  static xaeiConfig = (nodes: NodeConfig, edges: EdgeConfig, ...[matrix, tolerance, options]: Rest): CompilerConfig =>
    new CompilerConfig(nodes, edges, matrix, tolerance, true, options);

  static singleGraphNoEdgesConfig = this.xaConfig;
  static multipleGraphsNoEdgesConfig = this.xaiConfig;
  static singleGraphWithEdgesConfig = this.xaeConfig;
  static multipleGraphsWithEdgesConfig = this.xaeiConfig;

  get useEdges(): boolean {
    return Boolean(this.edgeConfig);
  }

  /** For tensors of a type: the tolerance of the configured type that they carry, or else their own. 0 is equality. */
  toleranceFor(dtype: LabelType['dtype']): number {
    const carried = [this.nodeConfig, this.edgeConfig].flatMap((label) =>
      label?.carrier.dtype === dtype ? label.type : [],
    );
    for (const type of dtype === 'bool' ? [] : [...carried, dtype]) {
      const fallback = Object.entries(FALLBACKS).find(([, full]) => full === type)?.[0] as keyof Tolerance;
      const value = this.tolerance[type] ?? this.tolerance[fallback];
      if (value !== undefined) return value;
    }
    return 0;
  }
}
