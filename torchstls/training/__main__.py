"""`python -m torchstls.training CONFIG.toml` trains a `DeblurNet`."""

import argparse
import sys
from pathlib import Path

from torchstls.training.recipe import Recipe, train

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m torchstls.training", description="Train a DeblurNet.")
    parser.add_argument("config", type=Path, help="a TOML file like configs/network.toml")
    try:
        train(Recipe.read(parser.parse_args().config))
    except (OSError, ValueError) as error:
        sys.exit(f"torchstls.training: {error}")
    except KeyboardInterrupt:
        sys.exit("torchstls.training: interrupted; the same command goes on from the last checkpoint")
