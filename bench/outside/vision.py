"""The vision family: timm's models against their ports in mindcv."""

import vision_faults
import vision_tuned
import vision_unseen

ARCHITECTURES = {**vision_tuned.ARCHITECTURES, **vision_unseen.ARCHITECTURES}
FAULTS = [*vision_faults.FAULTS, *vision_unseen.FAULTS]
