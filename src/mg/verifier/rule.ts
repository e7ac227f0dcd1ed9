// What a rule is: the counterpart, on bounds, of one function of a program.
import type { Frame } from '../frame';
import type { Bounded } from './bounded';
import type { Routes } from './reductions';
import type { Tightener } from './tightener';

/** What the rules know of the graphs. */
export interface Setting {
  /** It has every edge that may be there. */
  frame: Frame;
  e?: Bounded;
  /** A row for each edge, if some are uncertain. */
  presence?: Bounded;
  tightener: Tightener;
}

export type PsiRule = (x: Bounded[], setting: Setting) => Bounded[];
/** `receivers` is a function because few rules need those rows. */
export type PhiRule = (senders: Bounded[], e: Bounded | undefined, receivers: () => Bounded[]) => Bounded[];
/** The routes lead from the rows of the messages to the nodes. */
export type SigmaRule = (messages: Bounded[], routes: Routes, x: Bounded[]) => Bounded[];

/** A rule for a function of one label. */
export type Step = (x: Bounded, setting: Setting) => Bounded;
