"""Skips for what an older torch cannot do, whatever torchmtl does."""

import pytest
import torch

OLD = torch.__version__ < "2.8"
needs_fsdp_on_cpu = pytest.mark.skipif(OLD, reason="this torch runs FSDP2 on accelerators only")
needs_whole_graphs = pytest.mark.skipif(OLD, reason="this torch breaks the graph of head and loss")
