"""Imports timm and mindcv."""

import sys
import types

# timm imports torchvision, whose compiled operators do not load beside PyTorch's CPU build. No model here uses them,
# so the module that registers them is replaced by an empty one.
sys.modules.setdefault("torchvision._meta_registrations", types.ModuleType("torchvision._meta_registrations"))

from mindcv import models as mindcv  # noqa: E402
from timm import models as timm  # noqa: E402

__all__ = ["mindcv", "timm"]
