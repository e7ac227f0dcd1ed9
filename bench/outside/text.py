"""The family "transformers against mindone": its architectures, and the faults that are planted in their ports."""

import text_faults
import text_unseen
from text_models import TUNED

ARCHITECTURES = {**TUNED, **text_unseen.ARCHITECTURES}
FAULTS = [*text_faults.FAULTS, *text_unseen.FAULTS]
