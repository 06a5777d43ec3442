"""3D segmentation with very many classes, in memory that doesn't grow with their number."""

import lazy_loader

# `__init__.pyi` lists the names. Each is imported when it is first used, so that the command starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
