"""Train from a YAML file: python -m torchmtl.lightning fit --config FILE."""

from typing import Any, cast

from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI

from torchmtl.lightning import MultiTaskModule
from torchmtl.lightning._config_files import ConfigParser
from torchmtl.lightning._internals import ConfigBeforeCheckpoint


class CommandLine(ConfigBeforeCheckpoint, LightningCLI):
    """`MultiTaskModule` with any `LightningDataModule`; one without a class is `ExampleData`."""

    def init_parser(self, **options: Any) -> LightningArgumentParser:
        parser: Any = super().init_parser(**options)
        parser.files = vars(self).setdefault("_files", [])  # One list for all the subcommands.
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({"data": {"class_path": "torchmtl.lightning.ExampleData"}})
        parser.set_defaults({"model.backbone": []})

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (OSError, TypeError, ValueError) as error:
            raise SystemExit(f"error: {cast(Any, self.parser).located(error)}") from error


def main(args: ArgsType = None) -> LightningCLI:
    # The module makes its own optimizer, which wraps the one in `model.optimizer`.
    return CommandLine(
        MultiTaskModule, args=args, parser_class=ConfigParser, auto_configure_optimizers=False
    )


if __name__ == "__main__":
    main()
