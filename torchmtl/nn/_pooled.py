"""An encoder of token sequences that gives one vector for each sequence."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmtl._extras import require_extra

Pooling = Literal["mean", "cls", "last", "max", "pooler", "none"]


class Pooled(nn.Module):
    """The features of a Hugging Face encoder, pooled over the tokens that are not padding.

    It starts in the encoder's mode. An encoder's own `pooler` that goes unused is frozen, since DDP
    waits for a gradient of every trainable parameter.

    Args:
        encoder: Returns `last_hidden_state`, as `AutoModel` does, or a tensor
            `(rows, tokens, features)`. Of an encoder-decoder model, the encoder is taken.
        pooling: `"mean"` or `"max"` over the tokens; the first token, `"cls"`; the `"last"`, for
            causal models; the encoder's own `"pooler"`; or `"none"`, for a label on every token.
            A dict has one for each task, and gives the dict of features that the head takes.
        normalize: Whether to scale each vector to length 1.

    Examples:
        >>> import torch, torchmtl as mtl
        >>> class Encoder(torch.nn.Module):
        ...     def forward(self, input_ids, attention_mask=None):
        ...         return input_ids[..., None].float()
        >>> pooled = mtl.Pooled(Encoder(), "mean")
        >>> pooled(torch.tensor([[2, 4, 0]]), attention_mask=torch.tensor([[1, 1, 0]]))
        tensor([[3.]])
    """

    def __init__(
        self,
        encoder: nn.Module,
        pooling: Pooling | Mapping[Any, Pooling] = "mean",
        *,
        normalize: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module):
            raise TypeError(
                f"encoder is of type {type(encoder).__name__}; give a torch.nn.Module, or a "
                "model's name to Pooled.from_pretrained."
            )
        pooling = dict(pooling) if isinstance(pooling, Mapping) else pooling
        ways = list(pooling.values()) if isinstance(pooling, dict) else [pooling]
        if not ways or any(way not in get_args(Pooling) for way in ways):
            raise ValueError(f"pooling is {pooling!r}; choose among {list(get_args(Pooling))}.")
        model: Any = encoder
        if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            encoder = model.get_encoder() if hasattr(model, "get_encoder") else model
        self.encoder, self.pooling, self.normalize = encoder, pooling, normalize
        self.training = encoder.training
        if "pooler" not in ways and isinstance(own := getattr(encoder, "pooler", None), nn.Module):
            own.requires_grad_(False)

    @staticmethod
    def from_pretrained(
        name: str, pooling: Pooling | Mapping[Any, Pooling] = "mean", *, normalize: bool = False
    ) -> "Pooled":
        """The encoder that `transformers.AutoModel` finds under this name or in this folder."""
        require_extra("transformers", "transformers", "Pooled.from_pretrained")
        from transformers import AutoModel

        return Pooled(AutoModel.from_pretrained(name), pooling, normalize=normalize)

    def forward(
        self, input_ids: Any = None, attention_mask: Tensor | None = None, **inputs: Any
    ) -> Any:
        """`(rows, features)`, from the encoder's inputs.

        These may also come as one dict, as they must inside `nn.Sequential`.
        """
        if attention_mask is not None:
            inputs["attention_mask"] = attention_mask
        if isinstance(input_ids, Mapping):
            inputs, input_ids = {**input_ids, **inputs}, None
        output = self.encoder(**inputs) if input_ids is None else self.encoder(input_ids, **inputs)
        mask = inputs.get("attention_mask")
        if isinstance(self.pooling, str):
            return self._features(output, mask, self.pooling)
        ways = {
            way: self._features(output, mask, way) for way in dict.fromkeys(self.pooling.values())
        }
        return {task: ways[way] for task, way in self.pooling.items()}

    def _features(self, output: Any, mask: Tensor | None, pooling: str) -> Tensor:
        if pooling == "pooler":
            features = _field(output, "pooler_output").flatten(1)
        else:
            tokens = output if isinstance(output, Tensor) else _field(output, "last_hidden_state")
            features = _pool(tokens, mask, pooling)
        return functional.normalize(features, dim=-1) if self.normalize else features

    def extra_repr(self) -> str:
        return f"pooling={self.pooling!r}, normalize={self.normalize}"


def _field(output: Any, name: str) -> Tensor:
    if isinstance(output, tuple) and name == "last_hidden_state":  # From return_dict=False.
        return output[0]
    if not isinstance(output, Mapping) or output.get(name) is None:
        found = f"has {list(output)}" if isinstance(output, Mapping) else "is no dict"
        raise ValueError(
            f"The pooling needs the encoder's {name}, but its output {found}. Give the model "
            "without its own head, as AutoModel loads it, or choose another pooling."
        )
    return output[name]


def _pool(tokens: Tensor, mask: Tensor | None, pooling: str) -> Tensor:
    if tokens.ndim != 3 or (mask is not None and mask.shape != tokens.shape[:2]):
        masked = "" if mask is None else f" and attention_mask has {tuple(mask.shape)}"
        raise ValueError(
            f"pooling={pooling!r} takes (rows, tokens, features) and a mask (rows, tokens), but "
            f"the encoder's output has the shape {tuple(tokens.shape)}{masked}. For a "
            "convolutional model choose pooling='pooler'."
        )
    if pooling == "none":
        return tokens
    real = torch.ones_like(tokens[..., :1], dtype=torch.bool) if mask is None else mask[..., None]
    real = real != 0
    if pooling == "mean":
        # A sum in half precision can overflow.
        wide = tokens.masked_fill(~real, 0).to(torch.promote_types(tokens.dtype, torch.float32))
        return (wide.sum(1) / real.sum(1).clamp(min=1)).to(tokens.dtype)
    if pooling == "max":
        return tokens.masked_fill(~real, -torch.inf).amax(1).masked_fill(~real.any(1), 0)
    # The padding may be on either side, so the place is where the count of real tokens says.
    count = real.long().cumsum(1)
    chosen = real & (count == (1 if pooling == "cls" else count[:, -1:]))
    return tokens.masked_fill(~chosen, 0).sum(1)
