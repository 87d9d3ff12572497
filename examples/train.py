"""Train a multi-task network from a YAML file: python examples/train.py fit --config FILE.

It is the same as python -m torchmtl.lightning.
"""

from torchmtl.lightning import ExampleData as ExampleData
from torchmtl.lightning.__main__ import main

if __name__ == "__main__":
    main()
