"""An encoder of token sequences that gives one vector for each sequence."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmtl._extras import require_extra
from torchmtl._warnings import warn
from torchmtl.nn._pretrained import declared_steps

Pooling = Literal["mean", "cls", "last", "max", "pooler", "none"]


class Pooled(nn.Module):
    """The features of a Hugging Face encoder, pooled over the tokens that are not padding.

    A row's features are the same with padding on either side, or with none.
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
        name: str,
        pooling: Pooling | Literal["auto"] | Mapping[Any, Pooling] = "mean",
        *,
        normalize: bool = False,
        dtype: torch.dtype | str | None = None,
    ) -> "Pooled":
        """The encoder that `transformers.AutoModel` finds under this name or in this folder.

        Args:
            name: The model's name, or its folder.
            pooling: As in the constructor. `"auto"` follows the pooling and the normalisation that
                a sentence-transformers model declares, and is `"mean"` for any other. The default
                warns where the model declares other features.
            normalize: As in the constructor.
            dtype: By default torch's, which a new head has too. `"auto"` keeps the checkpoint's.
        """
        require_extra("transformers", "transformers", "Pooled.from_pretrained")
        from transformers import AutoModel

        encoder = AutoModel.from_pretrained(name, dtype=dtype or torch.get_default_dtype())
        way: Any = pooling
        if pooling in ("mean", "auto"):
            steps = declared_steps(name)
            way = "mean"
            if pooling == "auto" and steps:
                way, *rest = steps
                if way not in get_args(Pooling) or set(rest) - {"Normalize"}:
                    raise ValueError(
                        f"{name} declares the steps {steps}, which Pooled cannot follow. Choose a "
                        "pooling, or give the SentenceTransformer's embeddings to the head."
                    )
                normalize = normalize or bool(rest)
            elif steps not in ([], ["mean"], ["mean", *["Normalize"] * normalize]):
                warn(
                    f"{name} declares the steps {steps}, but the pooling is 'mean' with "
                    f"normalize={normalize}. Give pooling='auto' to follow the model; to depart "
                    "from it on purpose, write Pooled(AutoModel.from_pretrained(name)).",
                    UserWarning,
                )
        return Pooled(encoder, way, normalize=normalize)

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
        mask: Any = inputs.get("attention_mask")
        shift = None
        if self._is_padded_text(input_ids, inputs):
            # Many encoders count positions from the left edge, so the padding moves to the right.
            shift = (mask != 0).int().argmax(1, keepdim=True)
            input_ids = _rolled(input_ids, shift, mask)
            inputs = {key: _rolled(value, shift, mask) for key, value in inputs.items()}
        output = self.encoder(**inputs) if input_ids is None else self.encoder(input_ids, **inputs)

        def features(pooling: str) -> Tensor:
            if pooling == "pooler":
                found = _field(output, "pooler_output").flatten(1)
            else:
                found = _pool(_tokens(output), inputs.get("attention_mask"), pooling)
            if pooling == "none" and shift is not None:
                found = _rolled(found, found.shape[1] - shift, mask)
            return functional.normalize(found, dim=-1) if self.normalize else found

        if isinstance(self.pooling, str):
            return features(self.pooling)
        ways = {way: features(way) for way in dict.fromkeys(self.pooling.values())}
        return {task: ways[way] for task, way in self.pooling.items()}

    def extra_repr(self) -> str:
        return f"pooling={self.pooling!r}, normalize={self.normalize}"

    def _is_padded_text(self, ids: Any, inputs: dict[str, Any]) -> bool:
        """Whether a Hugging Face encoder gets tokens with a mask, and no positions for them."""
        ids = inputs.get("input_ids", inputs.get("inputs_embeds")) if ids is None else ids
        mask = inputs.get("attention_mask")
        is_text = mask is not None and mask.ndim == 2 and _has_tokens(ids, mask)
        return is_text and hasattr(self.encoder, "config") and inputs.get("position_ids") is None


def _has_tokens(value: Any, mask: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim < 4 and value.shape[:2] == mask.shape


def _rolled(value: Any, shift: Tensor, mask: Any) -> Any:
    """Each row's tokens, rotated to the left by its shift. Other inputs stay as they are."""
    if not _has_tokens(value, mask):
        return value
    index = torch.arange(length := mask.shape[1], device=shift.device) + shift
    index = index.where(index < length, index - length)  # ONNX has no remainder by a dynamic size.
    return value.gather(1, index.view(*mask.shape, *[1] * (value.ndim - 2)).expand_as(value))


def _tokens(output: Any) -> Tensor:
    if isinstance(output, tuple):  # From return_dict=False.
        return output[0]
    return output if isinstance(output, Tensor) else _field(output, "last_hidden_state")


def _field(output: Any, name: str) -> Tensor:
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
