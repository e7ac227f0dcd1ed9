// A setting's value as text.
import type { ConfigRow } from '../model/result';

export const shown = (side: ConfigRow['a']): string =>
  side ? `${[side.value].flat().map(String).join(', ')}${side.stated ? '' : ' (default)'}` : '';
