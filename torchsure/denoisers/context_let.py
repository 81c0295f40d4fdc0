"""The default method."""

from torchsure.denoisers.gated import GatedLET
from torchsure.shrinkage.gates import Gate
from torchsure.transforms import UWT


class ContextLET(GatedLET):
    """The default: fast and near BM3D, for 1 to several hundred channels."""

    mixing = "principal"
    gates = (Gate(3.0, 2, window=True), Gate(16.0, 2, channels=True))
    prior = (0.0, 0.75, 0.3)
    ridge = 5.0
    margins = (2, 3, 2, 1)

    def __init__(self, *, levels: int | None = None) -> None:
        super().__init__([UWT("haar", levels)])
