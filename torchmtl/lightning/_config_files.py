"""Reading a config: in the encodings that editors and shells save, with errors that name it."""

import json
import locale
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import jsonargparse
import yaml
from lightning.pytorch.cli import LightningArgumentParser

from torchmtl._warnings import warn


class ConfigParser(LightningArgumentParser):
    """Reads a local config by its own encoding rather than the system's, and names it in errors."""

    files: list[str] | None = None

    def parse_path(self, path: Any, *args: Any, **options: Any) -> Any:
        if not os.path.isfile(path):
            return super().parse_path(path, *args, **options)
        try:
            text = _decode(Path(path).read_bytes())
            _check_yaml(text, str(path))
        except ValueError as error:
            raise SystemExit(f"error: {path}: {error}") from None
        if self.files is not None:
            self.files.append(str(path))
        with jsonargparse.Path(path, mode="fr").relative_path_context():
            return self.parse_string(text, os.path.basename(path), *args, **options)

    def error(self, message: str, *args: Any, **options: Any) -> NoReturn:
        super().error(self.located(message) if self.exit_on_error else message, *args, **options)

    def located(self, error: object) -> str:
        return f"{' + '.join(self.files)}: {error}" if self.files else str(error)


def _check_yaml(text: str, path: str) -> None:
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        marks = [(error.context, error.context_mark), (error.problem, error.problem_mark)]
        causes = (f"{cause} in line {mark.line + 1}" for cause, mark in marks if mark)
        raise ValueError(f"{', '.join(causes)}.") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(str(error).splitlines()[0]) from None
    if not isinstance(root, yaml.MappingNode):
        raise ValueError("it has no entries such as model: and trainer:.")
    nodes: list[Any] = [root]
    for node in nodes:  # The list grows. An alias may lead back to a node that it has.
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _warn_of_repeats([key for key, _ in node.value], path)
            children = [value for _, value in node.value]
        nodes += [c for c in children if isinstance(c, yaml.CollectionNode) and c not in nodes]


def _warn_of_repeats(keys: list[Any], path: str) -> None:
    names = [key.value for key in keys]
    for position, key in enumerate(keys):
        if key.value in names[:position]:
            line = key.start_mark.line + 1
            warn(f"{path}: {key.value!r} in line {line} replaces an earlier one.", UserWarning)


def _decode(content: bytes) -> str:
    """The text of a config. A code page is never guessed where the guess would change a value."""
    # YAML tells an encoding as JSON does: by a byte order mark, or by the first zero bytes.
    if (told := json.detect_encoding(content)) != "utf-8":
        try:
            return content.decode(told)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"it begins as {told.upper()}, but byte {error.start} is not; save it as UTF-8."
            ) from None
    # Lightning writes a run's config.yaml in the system's encoding.
    for encoding in "utf-8", locale.getpreferredencoding(False):
        with suppress(UnicodeDecodeError):
            return content.decode(encoding)
    text = content.decode("utf-8", "replace")
    place = "the file"
    with suppress(yaml.YAMLError):
        touched = [token for token in yaml.scan(text) if "\ufffd" in repr(token)]
        if not touched:
            return text  # What is not UTF-8 stands in comments.
        place = f"line {touched[0].start_mark.line + 1}"
    raise ValueError(f"{place} is not UTF-8 but cp1252 or another code page; save it as UTF-8.")
