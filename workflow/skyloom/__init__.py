"""Maximum-likelihood CMB maps and spectra.

The names in ``__init__.pyi`` are the public API; the submodules are not.
"""

import lazy_loader

__version__ = "1.1.0"

# Loaded on first use, so that each command imports only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
