// What the readers of graph files are told by their caller, and how they tell what they assumed or left out.
import type { EdgeLayout } from '../edge-layout';

export interface Reading {
  edgeLayout?: EdgeLayout;
  note: (file: string, text: string) => void;
}

export const CHOOSE_LAYOUT = 'choose with --edge-layout pairs or rows (edgeLayout in the library)';
