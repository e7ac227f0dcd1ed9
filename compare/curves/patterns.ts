// The ways in which curves part, each with the stage that it points to and the next thing to try.
import type { PatternName, Stage } from '../model/result';

export const PATTERNS: Record<PatternName, { stage: Stage; what: string; next: string }> = {
  forward: {
    stage: 'forward',
    what: 'the losses differ from the first step, so the weights, the data or the forward pass do',
    next: 'compare the configs and the initial checkpoints, then record step 1 of both with mg-dump',
  },
  backward: {
    stage: 'backward',
    what: 'the first losses agree but the gradient norms do not, which points to the backward pass',
    next: "log each weight's norm (local_norm: True in MindFormers), or record step 1 with mg-dump",
  },
  optimizer: {
    stage: 'optimizer',
    what: 'step 1 agrees and step 2 does not, which points to the optimizer',
    next: 'check the learning rate, epsilon, betas, clipping and which weights decay; record steps 1 and 2 with mg-dump',
  },
  jump: {
    stage: 'loss',
    what: 'the runs agree, and then part suddenly',
    next: 'look at the batch, the schedule and any resume or overflow at that step; record the steps around it with mg-dump --steps',
  },
  drift: {
    stage: 'loss',
    what: 'a gap opens slowly to one side',
    next: 'check weight decay and the precision of weights and gradients; train with a learning rate of 0 to rule out the passes',
  },
  'late-gap': {
    stage: 'loss',
    what: 'the runs agree for long, and a gap opens late',
    next: 'check the end of the schedule, weight decay and mixed precision; rerun the reference and pass it as --baseline',
  },
  overflow: {
    stage: 'loss',
    what: 'one run overflows where the other does not',
    next: 'check the loss scale and which parts compute in float16; record that step with mg-dump to find the first NaN or Inf',
  },
  data: {
    stage: 'data',
    what: 'the losses rise and fall independently, as those of different batches or dropout masks do',
    next: 'feed both runs the same batches in the same order, with dropout off',
  },
  unknown: {
    stage: 'loss',
    what: 'the runs already differ at the first step that both logged',
    next: 'log every step from the first, which tells the forward pass from the optimizer',
  },
  noise: { stage: 'loss', what: 'the difference is noise around zero', next: '' },
};
